import django.utils.timezone
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    operations = (
        migrations.CreateModel(
            name="Invoice",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("org_id", models.CharField(max_length=40)),
                ("date", models.DateField(default=django.utils.timezone.localdate)),
                ("total", models.IntegerField()),
                ("number", models.CharField(blank=True, editable=False, max_length=255, null=True)),
            ],
            options={
                "constraints": [
                    models.UniqueConstraint(fields=("org_id", "number"), name="one_number")
                ],
            },
        ),
    )
