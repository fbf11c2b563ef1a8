"""Run by Django's own test runner, from test_packages.py."""

from unittest.mock import patch

import reversion
from django.core import checks
from django.db import models, transaction
from django.test import TestCase
from rest_framework import serializers
from reversion.models import Version

import sequencer.django
from tests.django.packaged.models import Bill


def statuses():
    return [each.status for each in sequencer.django.connection().documents.numbers("a", "invoice")]


class Packages(TestCase):
    def test_a_history_row_takes_no_number(self):
        self.assertEqual([each.id for each in checks.run_checks()], [])
        bill = Bill.objects.create(org="a")
        draft = Bill.objects.create(org="a", state="draft")
        Bill.objects.filter(pk=draft.pk).update(state="final")
        Bill.objects.get(pk=draft.pk).delete()
        self.assertEqual([each.number for each in Bill.history.all()], [None, None, bill.number])
        self.assertEqual(Bill.objects.create(org="a").number, "INV-2")

    def test_a_revert_to_the_draft_keeps_the_number(self):
        bill = Bill(org="a")
        for state in ("draft", "final"):
            with reversion.create_revision():
                bill.state = state
                bill.save()
        Version.objects.get_for_object(bill).last().revert()
        bill = Bill.objects.get()
        self.assertEqual((bill.state, bill.number), ("draft", "INV-1"))
        bill.state = "final"
        bill.save()
        self.assertEqual((bill.number, len(statuses())), ("INV-1", 1))

    def test_a_clone_gets_the_next_number(self):
        with patch.object(Bill, "USE_UNIQUE_DUPLICATE_SUFFIX", False):
            self.assertEqual(Bill.objects.create(org="a").make_clone().number, "INV-2")

    def test_a_serializer_shows_the_number_and_takes_none_from_its_caller(self):
        class Serializer(serializers.ModelSerializer):
            class Meta:
                model = Bill
                fields = ("org", "number")

        serializer = Serializer(data={"org": "a", "number": "INV-7"})
        self.assertTrue(serializer.is_valid(), serializer.errors)
        self.assertEqual(serializer.save().number, "INV-1")


class InsideATestCase(TestCase):
    def test_a_void_needs_no_commit(self):
        first, second, third = (Bill.objects.create(org="a") for _ in range(3))
        sequencer.django.void(first, reason="a mistake")
        with transaction.atomic():
            sequencer.django.void(second, reason="a mistake")
            transaction.set_rollback(True)
        with transaction.atomic():
            sequencer.django.void(third, reason="a mistake")
            self.assertEqual(statuses()[2], "reserved")
        self.assertEqual(statuses(), ["void", "reserved", "void"])

    def test_a_counter_starts_from_1(self):
        self.assertEqual([sequencer.django.get_next_value() for _ in "ab"], [1, 2])
        self.assertEqual(sequencer.django.get_last_value(), 2)

    def test_a_check_notices_a_changed_method(self):
        with patch.object(models.Model, "_save_table", lambda self, raw, something_new: None):
            [error] = checks.run_checks()
        self.assertIn("Model._save_table", error.msg)
