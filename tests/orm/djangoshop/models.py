from django.db import models

from sequencer.django import DocumentNumberField


class Sale(models.Model):
    """With no unique index, so that a repeat is the audit's to find."""

    tenant = models.CharField(max_length=40)
    number = models.CharField(max_length=40)


class Org(models.Model):
    pass


class OrgProxy(Org):
    class Meta:
        proxy = True


class Branch(Org):
    pass


class Numbered(models.Model):
    tenant = models.CharField(max_length=40)
    number = DocumentNumberField("invoice", tenant="tenant")

    class Meta:
        abstract = True


class Invoice(Numbered):
    total = models.IntegerField(default=0)


class CreditNote(Invoice):
    pass


class Draft(models.Model):
    org = models.ForeignKey(Org, models.CASCADE)
    date = models.DateField()
    final = models.BooleanField(default=False)
    number = DocumentNumberField("yearly", tenant="org", at="date", when="final")
    ticket = DocumentNumberField(
        "till", tenant="org", when=lambda draft: draft.final, fields={"branch": "branch"}
    )
    branch = "N1"
