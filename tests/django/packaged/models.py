import reversion
from django.db import models
from model_clone import CloneMixin
from simple_history.models import HistoricalRecords

from sequencer.django import DocumentNumberField


@reversion.register
class Bill(CloneMixin, models.Model):
    org = models.CharField(max_length=40)
    state = models.CharField(max_length=10, default="final")
    number = DocumentNumberField("invoice", tenant="org", when="is_final")
    history = HistoricalRecords()

    class Meta:
        unique_together = (("org", "number"),)

    @property
    def is_final(self):
        return self.state == "final"
