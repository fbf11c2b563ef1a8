"""The claims table, for `migrate` and `flush`. Its rows are written by `sequencer.claims`."""

from django.db import models

from sequencer.claims.table import TABLE


class Claim(models.Model):  # type: ignore[misc]
    id = models.CharField(primary_key=True, max_length=32)
    kind = models.CharField(max_length=16)
    content = models.TextField()
    object_key = models.CharField(max_length=64, null=True, unique=True)
    created_ms = models.BigIntegerField()

    class Meta:
        db_table = TABLE
        default_permissions = ()
