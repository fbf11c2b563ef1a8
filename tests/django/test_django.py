"""The field, the calls and the commands of `sequencer.django`."""

import asyncio
import io
import json
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from datetime import date, datetime
from unittest.mock import patch

import pytest
from django.conf import settings
from django.core import checks, serializers
from django.core.management import CommandError, call_command
from django.db import IntegrityError, connection, transaction
from django.test import override_settings

import sequencer
import sequencer.django
from sequencer.django import fields
from tests.orm.claims.test_protocol import finish, interrupted_sale, start
from tests.orm.shops import inside

DAY = date(2025, 3, 1)
in_django = inside("django")


def manage(*words):
    with redirect_stdout(io.StringIO()) as output:
        call_command(*words)
    return output.getvalue()


def new_draft(shop):
    return shop.models.Draft.objects.create(org=shop.models.Org.objects.create(), date="2025-03-01")


@in_django
def test_the_field_numbers_a_row_once_also_in_autocommit(shop):
    invoice = shop.models.Invoice.objects.create(tenant=shop.tenant)
    invoice.save()
    invoice.number = None
    invoice.save()
    note = shop.models.CreditNote.objects.create(tenant=shop.tenant)
    later = asyncio.run(shop.models.Invoice.objects.acreate(tenant=shop.tenant))
    for row, value in [(invoice, "INV-1"), (note, "INV-2"), (later, "INV-3")]:
        row.refresh_from_db()
        bound = shop.documents.find_by_object(shop.tenant, ("djangoshop.invoice", row.pk))
        assert (row.number, bound.value) == (value, value)
    assert shop.statuses() == ["committed"] * 3


@in_django
def test_an_instance_does_not_keep_a_released_or_copied_number(shop):
    invoices = shop.models.Invoice.objects
    with shop.rolled_back():
        retried = invoices.create(tenant=shop.tenant)
    failed = shop.models.Invoice(tenant=shop.tenant, total=None)
    with pytest.raises(IntegrityError):
        failed.save()
    assert failed.number is None
    assert invoices.create(tenant=shop.tenant, pk=retried.pk + 100).number == "INV-1"
    retried.save()
    assert retried.number == "INV-2"
    copy = invoices.get(pk=retried.pk)
    copy.pk, copy._state.adding = None, True
    with pytest.raises(sequencer.UsageError, match="bulk_create"):
        invoices.bulk_create([copy])
    copy.pk = retried.pk + 200
    copy.save()
    assert copy.number == "INV-3"


@in_django
def test_a_draft_is_numbered_once_its_condition_holds(shop):
    draft = new_draft(shop)
    stale = shop.models.Draft.objects.get(pk=draft.pk)
    assert draft.number is None
    draft.final = True
    draft.save(update_fields=["final"])
    stale.save()
    stale.final = True
    stale.save()
    draft.refresh_from_db()
    assert (draft.number, draft.ticket, stale.number) == ("2025-1", "T/N1/1", "2025-1")
    assert shop.documents.peek(f"djangoshop.org:{draft.org_id}", "yearly", at=DAY) == "2025-2"


@in_django
def test_a_draft_that_is_finalised_again_after_a_rollback_gets_a_new_number(shop):
    draft = new_draft(shop)
    draft.final = True
    with shop.rolled_back():
        draft.save(update_fields=["final"])
    assert shop.models.Draft.objects.create(org=draft.org, date=DAY, final=True).number == "2025-1"
    draft.save(update_fields=["final"])
    assert draft.number == shop.models.Draft.objects.get(pk=draft.pk).number == "2025-2"


@inside("django", cases=[("refreshed",), ("deferred",)])
def test_a_number_that_was_loaded_late_is_neither_copied_nor_kept_after_a_rollback(shop, how):
    drafts, key = shop.models.Draft.objects, new_draft(shop).pk

    def finalised():
        late = drafts.get(pk=key) if how == "refreshed" else drafts.defer("number").get(pk=key)
        late.final, other = True, drafts.get(pk=key)
        other.final = True
        other.save()
        if how == "refreshed":
            late.refresh_from_db()
        assert late.number == other.number
        return late

    with shop.rolled_back():
        stale = finalised()
    assert drafts.create(org=stale.org, date=DAY, final=True).number == "2025-1"
    stale.save()
    assert stale.number == "2025-2"
    copy = finalised()
    copy.pk = None
    copy.save()
    assert copy.number == "2025-3"


@in_django
def test_a_row_that_another_inserts_during_its_first_save_keeps_that_number(shop):
    if shop.sqlite:  # There, the first save holds the write lock.
        return
    mine, theirs = (shop.models.Invoice(pk=77_000, tenant=shop.tenant) for _ in range(2))

    def save_theirs():
        theirs.save()
        connection.close()

    def issue_second(*arguments, **options):
        patcher.stop()
        with ThreadPoolExecutor() as thread:
            thread.submit(save_theirs).result()
        return fields.issue_in_transaction(*arguments, **options)

    patcher = patch.object(fields, "issue_in_transaction", issue_second)
    patcher.start()
    mine.save()
    assert mine.number == shop.models.Invoice.objects.get(pk=mine.pk).number == "INV-1"
    assert shop.statuses() == ["committed", "cancelled"]


@in_django
def test_processes_that_finalise_one_draft_take_one_number(shop):
    draft = new_draft(shop)
    draft.final = True
    for child in [start(shop, draft.save) for _ in range(3)]:
        finish(child)
    assert shop.documents.peek(f"djangoshop.org:{draft.org_id}", "yearly", at=DAY) == "2025-2"


@in_django
def test_fixtures_and_given_numbers_stay_and_bulk_create_is_refused_by_name(shop):
    invoices, tenant = shop.models.Invoice.objects, shop.tenant
    rows = [
        {"model": "djangoshop.invoice", "pk": key, "fields": {"tenant": tenant, "number": number}}
        for key, number in [(9001, "OLD-1"), (9002, None)]
    ]
    for row in serializers.deserialize("json", json.dumps(rows)):
        row.save()
    assert [invoices.get(pk=key).number for key in (9001, 9002)] == ["OLD-1", None]
    assert invoices.create(tenant=tenant, number="OLD-2").number == "OLD-2"
    with pytest.raises(sequencer.UsageError, match="bulk_create cannot number"):
        invoices.bulk_create([shop.models.Invoice(tenant=tenant)])
    with shop.atomic():
        numbers = [shop.issue().value for _ in range(3)]
        invoices.bulk_create([shop.models.Invoice(tenant=tenant, number=n) for n in numbers])
    assert shop.statuses() == ["committed"] * 3


@in_django
def test_an_instance_cannot_carry_a_released_number_past_its_save(shop):
    invoices = shop.models.Invoice.objects
    with shop.rolled_back():
        lost = invoices.create(tenant=shop.tenant)
    kept = invoices.create(tenant=shop.tenant)
    assert lost.number == kept.number == "INV-1"
    with pytest.raises(sequencer.UsageError, match="bulk_create"):
        invoices.using("other").bulk_create([lost])
    invoices.using("other").filter(pk=lost.pk).delete()
    lost.save(using="other")
    assert lost.number == "INV-2"
    invoices.using("other").filter(pk=kept.pk).delete()
    kept.save(using="other")
    assert kept.number == "INV-1"


@in_django
def test_bulk_update_writes_only_a_number_that_the_application_has_set(shop):
    drafts, lost = shop.models.Draft.objects, new_draft(shop)
    stale = drafts.create(org=lost.org, date=DAY)
    lost.final = True
    with shop.rolled_back():
        lost.save()
        loaded = drafts.get(pk=lost.pk)
    kept = drafts.get(pk=stale.pk)
    kept.final = True
    kept.save()
    assert lost.number == loaded.number == kept.number == "2025-1"
    for draft in (lost, loaded, stale):
        with pytest.raises(sequencer.UsageError, match=r"bulk_update .* djangoshop\.Draft\.number"):
            drafts.bulk_update([draft], ["date", "number"])
        assert drafts.bulk_update([draft], ["date"]) == 1
    numbers = drafts.filter(org=lost.org).order_by("pk").values_list("number", flat=True)
    assert list(numbers.all()) == [None, "2025-1"]
    lost.number, kept.number = "OLD-1", None
    drafts.bulk_update([lost, kept], ["number"])
    assert list(numbers.all()) == ["OLD-1", None]


@inside("django", cases=[("bulk_create",), ("move",), ("raw",)])
def test_an_instance_that_was_loaded_before_a_rollback_cannot_write_its_number(shop, how):
    invoices, key = shop.models.Invoice.objects, 88_000 + 10 * len(how)
    with shop.rolled_back():
        invoices.create(tenant=shop.tenant, pk=str(key))
        lost = pickle.loads(pickle.dumps(invoices.get(pk=key)))  # As from a cache.
    with shop.atomic():
        invoices.create(tenant=shop.tenant, pk=key + 1)
        kept = invoices.get(pk=key + 1)
    assert lost.number == kept.number == "INV-1"
    if how == "bulk_create":
        with pytest.raises(sequencer.UsageError, match="bulk_create"):
            invoices.bulk_create([lost])
        invoices.using("other").bulk_create([kept])
    else:
        for invoice in (lost, kept):
            invoice.save_base(**{"raw": True} if how == "raw" else {"using": "other"})
        assert (lost.number, kept.number) == ("INV-2", "INV-1")


@in_django
def test_a_key_that_is_given_as_text_names_the_same_row_in_a_rollback(shop):
    drafts, draft = shop.models.Draft.objects, new_draft(shop)
    draft.pk, draft.final = str(draft.pk), True
    with shop.rolled_back():
        draft.save()
        lost = drafts.get(pk=draft.pk)
    with pytest.raises(sequencer.UsageError, match="bulk_create"):
        drafts.using("other").bulk_create([lost])


@in_django
def test_the_claim_goes_to_the_database_that_the_router_chooses(shop):
    class Router:
        def db_for_write(self, model, **hints):
            return "other"

    with override_settings(DATABASE_ROUTERS=[Router()]), shop.rolled_back():
        shop.models.Invoice.objects.create(tenant=shop.tenant)
    assert shop.statuses() == ["committed"]


@in_django
def test_a_commit_hook_is_no_proof_and_a_dropped_one_neither(shop):
    with shop.atomic():
        savepoint = transaction.savepoint()
        shop.issue()
        transaction.savepoint_rollback(savepoint)
    assert shop.statuses() == ["cancelled"]
    with pytest.raises(ZeroDivisionError), shop.atomic():
        transaction.on_commit(lambda: 1 / 0)
        shop.sell()
    shop.sell()
    shop.audit(2)


@in_django
def test_calls_take_instances_and_refuse_autocommit(shop):
    with pytest.raises(transaction.TransactionManagementError, match="atomic"):
        shop.issue()
    branch = shop.models.Branch.objects.create()
    same = [branch, branch.org_ptr, shop.models.OrgProxy.objects.get(pk=branch.pk)]
    orgs = [*same, shop.models.Sale(pk=branch.pk)]
    taken = [sequencer.django.next_sequence("job", org, include_year=False) for org in orgs]
    assert taken == ["job-000001", "job-000002", "job-000003", "job-000001"]
    with shop.rolled_back():
        sequencer.django.next_sequence("job", branch)
    assert sequencer.django.get_current_sequence("job", branch) == "job-000003"
    with pytest.raises(sequencer.InvalidInput, match="save it first"):
        sequencer.django.next_sequence("job", shop.models.Org())
    assert shop.sell("yearly", at=datetime.fromisoformat("2024-12-31T23:30Z")) == "2025-1"
    assert shop.sell("yearly", at=datetime.fromisoformat("2024-12-31T23:30")) == "2024-1"


@in_django
def test_the_command_line_settles_with_the_projects_settings(shop):
    interrupted_sale(shop, "committed", signal.SIGKILL)
    assert "0 left open" in manage("sequencer", "documents", "reclaim")
    assert manage("sequencer", "documents", "peek", shop.tenant, "invoice") == "INV-2\n"
    manage("sequencer", "verify")  # It would exit with 1 for a finding.
    shop.audit(1)


@in_django
def test_the_counters_of_django_sequences_go_on(shop):
    from sequences import get_next_value

    for _ in range(3):
        get_next_value(f"invoice/{shop.tenant}")
    command = "import_django_sequences", "--pattern", "(?P<series>.+)/(?P<tenant>.+)"
    assert "would go on after 3" in manage(*command, "--dry-run")
    get_next_value("unlike-the-others")
    with pytest.raises(CommandError, match="'unlike-the-others' does not match"):
        manage(*command)
    assert shop.documents.peek(shop.tenant, "invoice") == "INV-1"
    shop.sql("DELETE FROM sequences_sequence WHERE name = 'unlike-the-others'")
    manage(*command)
    assert shop.sell() == "INV-4"


@in_django
def test_checks_name_a_wrong_setting(shop):
    def errors():
        return [each.msg for each in checks.run_checks() if each.id.startswith("sequencer.E")]

    assert errors() == []
    assert "No changes" in manage("makemigrations", "sequencer", "--dry-run")
    wrong = {
        "did you mean 'series'": {"serie": {}},
        "reservation_ttl_seconds": {"reservation_ttl_seconds": "5"},
        "series 'a' is refused": {"series": {"a": {"format": "{0}", "reset": "yearly"}}},
        "URLs as text": {"log": "numbers.db"},
        "must be a dict": [],
    }
    if shop.sqlite:
        wrong["cannot share"] = {"log": f"sqlite:///{connection.settings_dict['NAME']}"}
    if connection.vendor == "mysql":
        wrong["`log` is needed"] = {}
    for words, setting in wrong.items():
        with patch.object(settings, "SEQUENCER", setting):
            assert words in errors()[0], errors()
