from django.db import migrations, models


class Migration(migrations.Migration):  # type: ignore[misc]
    dependencies = (("sequencer", "0001_initial"),)

    operations = (
        migrations.CreateModel(
            name="ProjectorProgress",
            fields=[
                ("name", models.CharField(max_length=100, primary_key=True, serialize=False)),
                ("revision", models.CharField(max_length=32)),
                ("progress", models.TextField()),
            ],
            options={"db_table": "sequencer_projector", "default_permissions": ()},
        ),
    )
