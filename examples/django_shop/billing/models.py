from django.db import models
from django.utils import timezone

from sequencer.django import DocumentNumberField


class Invoice(models.Model):
    org_id = models.CharField(max_length=40)
    date = models.DateField(default=timezone.localdate)
    total = models.IntegerField()
    number = DocumentNumberField("invoice", tenant="org_id", at="date")

    class Meta:
        constraints = (models.UniqueConstraint(fields=["org_id", "number"], name="one_number"),)
