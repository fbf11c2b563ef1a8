"""Tables for `migrate` and `flush`. The code in `sequencer.orm` writes their rows."""

from django.db import models

from sequencer.orm.claims.rows import TABLE
from sequencer.orm.projectors.table import TABLE as PROJECTOR_TABLE


class Claim(models.Model):  # type: ignore[misc]
    id = models.CharField(primary_key=True, max_length=32)
    kind = models.CharField(max_length=16)
    content = models.TextField()
    object_key = models.CharField(max_length=64, null=True, unique=True)
    created_ms = models.BigIntegerField()

    class Meta:
        db_table = TABLE
        default_permissions = ()


class ProjectorProgress(models.Model):  # type: ignore[misc]
    name = models.CharField(primary_key=True, max_length=100)
    revision = models.CharField(max_length=32)
    progress = models.TextField()

    class Meta:
        db_table = PROJECTOR_TABLE
        default_permissions = ()
