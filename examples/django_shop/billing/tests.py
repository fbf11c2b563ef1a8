"""Each test starts from 1, or from where its `setUpTestData` stopped."""

from datetime import date

from django.contrib.auth.models import User
from django.db import transaction
from django.test import TestCase, TransactionTestCase

import sequencer.django
from billing.models import Invoice


def new_invoice():
    return Invoice.objects.create(org_id="acme", date=date(2026, 3, 1), total=10)


class Requests(TransactionTestCase):
    def post(self, total):
        return self.client.post("/invoices", {"org": "acme", "total": total})

    def test_a_refused_request_uses_no_number(self):
        self.assertEqual(self.post(-1).status_code, 400)
        self.assertRegex(self.post(10).json()["number"], "-0001$")

    def test_numbers_follow_each_other(self):
        self.assertEqual([self.post(10).json()["number"][-4:] for _ in "ab"], ["0001", "0002"])


class Numbers(TestCase):
    def test_a_number_without_the_field(self):
        with self.captureOnCommitCallbacks(execute=True):  # noqa: SIM117
            with transaction.atomic():
                number = sequencer.django.issue("acme", "invoice")
        found = sequencer.django.connection().documents.find("acme", "invoice", number.value)
        self.assertEqual((found.counter, found.status), (1, "committed"))

    def test_a_void_number_is_not_issued_again(self):
        invoice = new_invoice()
        with transaction.atomic():
            sequencer.django.void(invoice, reason="wrong customer")
            invoice.delete()
        self.assertEqual(new_invoice().number, "INV-2026-0002")

    def test_a_plain_counter(self):
        with transaction.atomic():
            ticket = sequencer.django.get_next_value("tickets", initial_value=1000)
        self.assertEqual(ticket, 1000)

    def test_the_first_invoice(self):
        self.assertEqual(new_invoice().number, "INV-2026-0001")


class Admin(TestCase):
    def add(self, day):
        form = {"org_id": "acme", "date": day, "total": 10}
        return self.client.post("/admin/billing/invoice/add/", form, follow=True)

    def test_the_list_shows_the_number_and_the_form_a_closed_period(self):
        self.client.force_login(User.objects.create_superuser("admin"))
        sequencer.django.connection().documents.close_period("acme", "invoice", "2025")
        self.assertContains(self.add("2025-03-01"), "is closed")
        self.assertContains(self.add("2026-03-01"), "INV-2026-0001")


class AfterTestData(TestCase):
    @classmethod
    def setUpTestData(cls):
        cls.first = new_invoice()

    def test_a_test_goes_on_after_it(self):
        with self.captureOnCommitCallbacks(execute=True):
            second = new_invoice()
        self.assertEqual([self.first.number, second.number], ["INV-2026-0001", "INV-2026-0002"])

    def test_and_so_does_the_next(self):
        self.assertEqual(new_invoice().number, "INV-2026-0002")
