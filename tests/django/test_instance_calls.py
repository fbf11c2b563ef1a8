"""`void`, `peek` and `full_clean`."""

from datetime import date
from unittest.mock import patch

import pytest
from django.core.exceptions import ValidationError
from django.db import transaction
from django.forms import modelform_factory

import sequencer
from sequencer.django import peek, void
from sequencer.orm.claims.claimant import Claimant
from tests.orm.shops import inside

in_django = inside("django")
DAY = date(2025, 3, 1)
WHY = {"reason": "wrong customer"}


@in_django
def test_a_void_takes_effect_only_if_the_transaction_commits(shop):
    invoice = shop.models.Invoice.objects.create(tenant=shop.tenant)
    with shop.rolled_back():
        void(invoice, **WHY)
    with shop.atomic(), shop.rolled_back():
        void(invoice, **WHY)
    with shop.atomic():
        void(invoice, **WHY)
        void(shop.models.Invoice.objects.create(tenant=shop.tenant), **WHY)
        assert shop.statuses() == ["committed", "reserved"]
    void(shop.models.Invoice.objects.create(tenant=shop.tenant), **WHY)
    assert shop.statuses() == ["void"] * 3
    assert shop.sql("SELECT id FROM sequencer_claim WHERE kind = 'void'") == []


@in_django
def test_a_void_follows_a_commit_by_hand(shop):
    invoice = shop.models.Invoice.objects.create(tenant=shop.tenant)
    transaction.set_autocommit(False)
    try:
        shop.models.Org.objects.create()
        void(invoice, **WHY)
        assert shop.statuses() == ["committed"]
        transaction.commit()
        assert shop.statuses() == ["void"]
    finally:
        transaction.rollback()
        transaction.set_autocommit(True)


@in_django
def test_a_void_that_a_crash_has_left_is_completed_by_reclaim(shop):
    invoice = shop.models.Invoice.objects.create(tenant=shop.tenant)
    with patch.object(Claimant, "finish_voids"):
        void(invoice, **WHY)
    assert shop.statuses() == ["committed"]
    shop.reclaim()
    assert shop.statuses() == ["void"]


@in_django
def test_a_void_never_hits_another_rows_number(shop):
    invoices = shop.models.Invoice.objects
    with shop.rolled_back():
        lost = invoices.create(tenant=shop.tenant, pk=66_000)
    kept, copied = invoices.create(tenant=shop.tenant), invoices.create(tenant=shop.tenant)
    invoices.filter(pk=copied.pk).update(number="INV-1")
    copied.refresh_from_db()
    typed = invoices.create(tenant=shop.tenant, number="INV-9")
    for row in (lost, copied, typed, shop.models.Invoice(tenant=shop.tenant)):
        with pytest.raises(sequencer.DocumentRefused):
            void(row, **WHY)
    assert shop.statuses() == ["committed"] * 2
    neighbour = invoices.create(tenant=shop.tenant + "2")
    kept.tenant = neighbour.tenant
    void(kept, **WHY)
    assert shop.statuses() == ["void", "committed"]


@in_django
def test_a_void_finds_the_period_of_a_number_that_each_year_prints(shop):
    rows = shop.models.Dated.objects
    old, _ = (rows.create(owner=shop.tenant, date=date(year, 1, 1)) for year in (2024, 2025))
    rows.filter(pk=old.pk).update(date=DAY)
    void(old, **WHY)
    found = [shop.documents.find(shop.tenant, "short", "S-1", year).status for year in (2024, 2025)]
    assert found == ["void", "committed"]


@in_django
def test_peek_shows_the_next_number_and_uses_none(shop):
    draft = shop.models.Draft.objects.create(org=shop.models.Org.objects.create(), date=DAY)
    assert [peek(draft, field=name) for name in ("number", "ticket")] == ["2025-1", "T/N1/1"]
    draft.final = True
    draft.save()
    assert peek(draft, field="number") == draft.number == "2025-1"
    with pytest.raises(sequencer.InvalidInput, match="number, ticket"):
        peek(draft)


@inside("django", "sqlalchemy")
def test_the_audit_shows_the_actor(shop):
    shop.sell(actor="anna")
    entries = shop.documents.audit(shop.tenant)
    assert [each.actor for each in entries if each.action == "reserve"] == ["anna"]


@in_django
def test_a_form_shows_what_the_series_would_refuse(shop):
    def errors(day, final=True, fields=("org", "date", "final")):
        data = {"org": org.pk, "date": day, "final": final}
        form = modelform_factory(shop.models.Draft, fields=fields)
        return dict(form(data, instance=shop.models.Draft(date=DAY)).errors)

    org = shop.models.Org.objects.create()
    tenant = f"djangoshop.org:{org.pk}"
    shop.documents.close_period(tenant, "yearly", "2025")
    assert "is closed" in errors("2025-03-01")["date"][0]
    assert "must lie in the years" in errors("0202-03-01")["date"][0]
    assert "is closed" in errors(None, fields=["org", "final"])["__all__"][0]
    assert errors("2025-03-01", final=False) == errors("2024-03-01") == {}
    assert errors("2025-03-01", fields=["date", "final"]) == {}  # The view sets the tenant later.
    assert errors("no date")["date"] == ["Enter a valid date."]


@in_django
def test_full_clean_refuses_a_row_of_an_exhausted_series(shop):
    shop.documents.define(shop.tenant, "invoice", format="INV-{0}", maximum=1)
    shop.models.Invoice.objects.create(tenant=shop.tenant).full_clean()
    with pytest.raises(ValidationError) as raised:
        shop.models.Invoice(tenant=shop.tenant).full_clean()
    assert list(raised.value.message_dict) == ["__all__"]


@in_django
def test_a_row_that_is_renumbered_with_its_void_is_found_by_its_new_number(shop):
    invoice = shop.models.Invoice.objects.create(tenant=shop.tenant)
    with shop.atomic():
        void(invoice, **WHY)
        shop.models.Invoice.objects.filter(pk=invoice.pk).update(number=None)
        invoice.save()
    bound = shop.documents.find_by_object(shop.tenant, ("djangoshop.invoice", invoice.pk))
    assert bound.value == invoice.number == "INV-2"


@inside("django", cases=[(None,), ("",)])
def test_a_field_that_the_view_sets_later_is_no_error_of_the_form(shop, empty):
    draft = shop.models.Draft(org=shop.models.Org.objects.create(), date=DAY, final=True)
    draft.branch = empty
    draft.full_clean()
    draft.branch = " N1"
    with pytest.raises(ValidationError, match="branch"):
        draft.full_clean()


@in_django
def test_an_option_that_fails_on_an_invalid_form_leaves_its_errors(shop):
    form = modelform_factory(shop.models.Draft, fields=["date"])({"date": "no date"})
    options = shop.models.Draft._meta.get_field("number").sources.by_role
    with patch.dict(options, when=lambda draft: draft.date > DAY):
        assert dict(form.errors) == {"date": ["Enter a valid date."]}


@inside("django", cases=[("UnknownCommand",), ("AccessDenied",)])
def test_a_server_that_will_not_peek_is_no_error_of_the_form(shop, error):
    with patch.object(shop.issuer, "peek", side_effect=getattr(sequencer, error)("no")) as asked:
        shop.models.Invoice(tenant=shop.tenant).full_clean()
    assert asked.called
