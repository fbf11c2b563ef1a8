from django.db import models
from django.db.models.functions import Lower, Now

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


class Unique(Numbered):
    class Meta:
        constraints = (models.UniqueConstraint(fields=["tenant", "number"], name="one_number"),)


class Dated(models.Model):
    """Its series prints the same numbers in each year, and only Python knows its tenant."""

    owner = models.CharField(max_length=40)
    date = models.DateField()
    year = models.IntegerField(null=True)
    number = DocumentNumberField("short", tenant=lambda row: row.owner.lower(), at="date")

    class Meta:
        unique_together = (("owner", "year", "number"),)


class Stamped(models.Model):
    tenant = models.CharField(max_length=40)
    final = models.BooleanField(default=False)
    created = models.DateField(auto_now_add=True)
    changed = models.DateTimeField(auto_now=True)
    number = DocumentNumberField("yearly", tenant="tenant", at="changed", when="final")
    first = DocumentNumberField("short", tenant="tenant", at="created", when="final")


class Shouted(models.CharField):
    def pre_save(self, instance, add):
        setattr(instance, self.attname, getattr(instance, self.attname).upper())
        return super().pre_save(instance, add)


class Defaulted(models.Model):
    org = models.CharField(max_length=40, db_default="acme")
    at = models.DateTimeField(db_default=Now())
    final = models.BooleanField(db_default=True)
    branch = Shouted(max_length=40, db_default=Lower(models.Value("N1")))
    number = DocumentNumberField(
        "till",
        tenant=lambda row: f"{row.org}",
        at="at",
        when="final",
        fields={"branch": "branch"},
    )


class Keyed(Numbered):
    key = models.CharField(primary_key=True, max_length=300)
