"""A row's number goes by the tenant, date and fields that the database stores."""

from datetime import UTC, date, datetime
from itertools import product

import pytest
from django.db import connections, models, transaction
from django.test import override_settings
from django.utils import timezone

import sequencer
from tests.orm.shops import inside

in_django = inside("django")
LAST_YEAR = datetime(2020, 6, 1, tzinfo=UTC)


@in_django
def test_a_plain_database_default_counts_as_its_value(shop):
    rows, given = shop.models.Defaulted.objects, {"at": LAST_YEAR, "branch": "N1"}
    assert [rows.create(**given).number, rows.create(org="acme", **given).number] == [
        "T/N1/1",
        "T/N1/2",
    ]


@inside("django", cases=[("org",), ("at",), ("final",), ("branch",)])
def test_a_value_that_only_the_database_can_compute_is_refused_by_name(shop, column):
    given = {"org": shop.tenant, "at": LAST_YEAR, "branch": "N1"}
    computed = {"org": models.functions.Upper(models.Value("a")), "final": ~models.Q(pk=0)}
    given.pop(column, None)
    given |= {column: computed[column]} if column in computed else {}
    with pytest.raises(sequencer.InvalidInput, match=rf"Defaulted\.{column}, which only the data"):
        shop.models.Defaulted.objects.create(**given)
    assert shop.statuses("till") == []


@in_django
def test_a_value_that_its_own_field_changes_on_saving_counts_as_changed(shop):
    row = shop.models.Defaulted.objects.create(org=shop.tenant, at=LAST_YEAR, branch="n1")
    assert row.number == shop.models.Defaulted.objects.get(org=shop.tenant).number == "T/N1/1"


@inside("django", cases=[(None,), (["final"],)])
def test_the_date_that_auto_now_stores_decides(shop, update_fields):
    rows = shop.models.Stamped.objects
    rows.filter(pk=rows.create(tenant=shop.tenant).pk).update(changed=LAST_YEAR, created=LAST_YEAR)
    draft = rows.get(tenant=shop.tenant)
    draft.final = True
    draft.save(update_fields=update_fields)
    draft.refresh_from_db()
    assert (draft.changed == LAST_YEAR) == bool(update_fields)
    assert draft.number == f"{timezone.localtime(draft.changed).year}-1"
    assert shop.documents.find(shop.tenant, "short", "S-1", period="2020")
    assert not [each for each in shop.documents.audit(shop.tenant) if each.action == "cancel"]


@in_django
def test_auto_now_add_overrides_the_date_of_a_new_row(shop):
    row = shop.models.Stamped.objects.create(tenant=shop.tenant, final=True, created=LAST_YEAR)
    assert shop.documents.find(shop.tenant, "short", row.first, period=str(row.created.year))
    assert {each.period for each in shop.documents.report(shop.tenant)} == {str(row.created.year)}


@in_django
def test_a_change_that_the_save_leaves_out_does_not_count(shop):
    draft = shop.models.Draft.objects.create(
        org=shop.models.Org.objects.create(), date="2025-03-01"
    )
    draft.final, draft.date = True, date(2024, 1, 1)
    draft.save(update_fields=["org"])
    assert draft.number is None
    draft.save(update_fields=["final"])
    assert draft.number == "2025-1"


@inside("django", cases=[(0,), (300,)])
def test_a_key_that_the_log_cannot_name_still_settles(shop, length):
    assert shop.models.Keyed.objects.create(key="k" * length, tenant=shop.tenant).number == "INV-1"
    assert shop.statuses() == ["committed"]


@inside("django", cases=list(product(["renumbered", "emptied"], ["router", "using"])))
def test_a_stale_instance_from_a_replica_does_not_bring_a_void_number_back(shop, now, way):
    class Router:
        def db_for_write(self, model, **hints):
            return "default"

    invoices = shop.models.Invoice.objects
    stale = invoices.get(pk=invoices.create(tenant=shop.tenant).pk)
    stale._state.db = "other"
    shop.models.Invoice._meta.get_field("number")._origins.note(stale, "other")
    if way == "using":  # With a router, it does not even have to be void.
        shop.documents.void(shop.tenant, "invoice", "INV-1", reason="wrong customer")
    invoices.filter(pk=stale.pk).update(number=None)
    if now == "renumbered":
        invoices.get(pk=stale.pk).save()
    with override_settings(DATABASE_ROUTERS=[Router()] if way == "router" else []):
        stale.save(using="default")
    assert stale.number == invoices.get(pk=stale.pk).number == "INV-2"


@in_django
def test_without_autocommit_each_commit_and_rollback_settles(shop):
    transaction.set_autocommit(False)
    try:
        for end in (transaction.commit, transaction.rollback, transaction.commit):
            # Without a write first, sqlite3 takes the savepoint of `atomic` for the transaction.
            shop.models.Org.objects.create()
            shop.models.Invoice.objects.create(tenant=shop.tenant)
            end()
        assert shop.statuses() == ["committed"] * 2
        assert connections["default"].run_on_commit == []
    finally:
        transaction.rollback()
        transaction.set_autocommit(True)
