"""`manage.py reconcile_numbers`."""

import io
from datetime import date
from unittest.mock import patch

import pytest
from django.core.management import CommandError, call_command
from django.db import connection
from django.test.utils import CaptureQueriesContext

import sequencer
from sequencer.django.management.commands import reconcile_numbers
from sequencer.orm.claims.claimant import Claimant
from tests.django.test_own_rows import old_rows
from tests.orm.shops import inside

in_django = inside("django")


def reconcile(tenant, *words):
    """The exit code, and all that is printed."""
    output = io.StringIO()
    try:
        call_command("reconcile_numbers", *words, "--tenant", tenant, stdout=output)
    except CommandError as error:
        return error.returncode, f"{output.getvalue()}{error}"
    return 0, output.getvalue()


@in_django
def test_old_rows_are_adopted_and_numbering_goes_on(shop):
    invoices = shop.models.Invoice
    old_rows(invoices, "INV-1", "INV-2", "OLD-9", tenant=shop.tenant)
    old_rows(shop.models.Unique, "INV-4", tenant=shop.tenant)
    code, said = reconcile(shop.tenant, "djangoshop.Invoice")
    assert (code, "'INV-4', which the log lacks" in said) == (1, True)
    assert "3 would be adopted" in reconcile(shop.tenant, "--adopt", "--dry-run")[1]
    with pytest.raises(sequencer.LogMismatch):
        invoices.objects.create(tenant=shop.tenant)
    with patch.object(reconcile_numbers, "_ROWS_PER_QUERY", 2):
        code, said = reconcile(shop.tenant, "--adopt")
    assert (code, "'OLD-9'" in said, "3 adopted" in said) == (1, True, True)
    assert invoices.objects.create(tenant=shop.tenant).number == "INV-5"
    assert reconcile(shop.tenant, "--ignore-other-formats")[0] == 0


@in_django
def test_the_next_step_is_named_until_it_is_taken(shop):
    old_rows(shop.models.Invoice, "INV-1", "OLD-8", "OLD-9", tenant=shop.tenant)
    with pytest.raises(sequencer.LogMismatch, match=r"numbered without this log.*--adopt"):
        shop.models.Invoice.objects.create(tenant=shop.tenant)
    said = reconcile(shop.tenant)[1]
    assert ("--adopt" in said, "--ignore-other-formats" in said) == (True, True)
    said = reconcile(shop.tenant, "--adopt")[1]
    assert ("--adopt" in said, "--ignore-other-formats" in said) == (False, True)
    said = reconcile(shop.tenant, "--ignore-other-formats")[1]
    assert said.endswith("3 numbered rows compared, 2 in other formats ignored; no differences\n")
    assert "--" not in said


@in_django
def test_a_tenant_that_no_row_has_is_named(shop):
    shop.models.Invoice.objects.create(tenant=shop.tenant)
    code, said = reconcile(shop.tenant, "--tenant", "misspelt")
    assert (code, said.count("no numbered row has")) == (0, 1)
    assert "no numbered row has the tenant 'misspelt'; one has the tenant '" in said


@in_django
def test_a_deleted_or_renumbered_invoice_is_found(shop):
    invoices = shop.models.Invoice.objects
    first, second, _ = (invoices.create(tenant=shop.tenant) for _ in range(3))
    assert reconcile(shop.tenant)[1].endswith("3 numbered rows compared; no differences\n")
    first.delete()
    invoices.filter(pk=second.pk).update(number="INV-3")
    code, said = reconcile(shop.tenant)
    assert code == 1
    assert all(words in said for words in ("'INV-1' of", "'INV-2' of", "'INV-3', but so has"))


@in_django
def test_a_void_that_a_crash_has_left_is_no_alarm(shop):
    invoice = shop.models.Invoice.objects.create(tenant=shop.tenant)
    with patch.object(Claimant, "finish_voids"), shop.atomic():
        sequencer.django.void(invoice, reason="a mistake")
        invoice.delete()
    assert reconcile(shop.tenant)[0] == 0
    assert shop.statuses() == ["void"]


@in_django
def test_rows_in_several_databases_are_compared_together(shop):
    for alias in ("default", "other"):
        shop.models.Invoice.objects.using(alias).create(tenant=shop.tenant)
    assert reconcile(shop.tenant)[0] == 1
    assert reconcile(shop.tenant, "--database", "default", "--database", "other")[0] == 0


@in_django
def test_a_foreign_key_as_the_tenant_costs_no_query_for_each_row(shop):
    org = shop.models.Org.objects.create()
    old_rows(
        shop.models.Draft, *(f"2025-{n + 1}" for n in range(40)), org=org, date=date(2025, 1, 1)
    )
    with CaptureQueriesContext(connection) as queries:
        said = reconcile(f"djangoshop.org:{org.pk}", "djangoshop.Draft", "--adopt")[1]
    assert "40 adopted" in said
    assert len(queries) < 40


@in_django
def test_a_wrong_argument_is_named(shop):
    for words, said in [
        (["Invoice"], "is no model"),
        (["djangoshop.Org"], "has no DocumentNumberField"),
        (["--database", "third"], "has no 'third'"),
    ]:
        code, output = reconcile(shop.tenant, *words)
        assert (code, said in output) == (2, True)
