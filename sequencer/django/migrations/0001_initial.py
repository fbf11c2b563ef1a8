from django.db import migrations, models


class Migration(migrations.Migration):  # type: ignore[misc]
    initial = True

    operations = (
        migrations.CreateModel(
            name="Claim",
            fields=[
                ("id", models.CharField(max_length=32, primary_key=True, serialize=False)),
                ("kind", models.CharField(max_length=16)),
                ("content", models.TextField()),
                ("object_key", models.CharField(max_length=64, null=True, unique=True)),
                ("created_ms", models.BigIntegerField()),
            ],
            options={"db_table": "sequencer_claim", "default_permissions": ()},
        ),
    )
