"""Tables for `migrate` and `flush`. `sequencer.claims` and `sequencer.projectors` write them."""

from django.db import models

from sequencer.claims.table import TABLE
from sequencer.projectors.table import TABLE as PROJECTOR_TABLE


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
