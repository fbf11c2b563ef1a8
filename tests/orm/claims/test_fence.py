"""Whatever the log says, the application's database gives no number to two documents."""

import logging
import os
import threading
import time
from contextlib import ExitStack, contextmanager
from datetime import date
from unittest.mock import patch
from uuid import uuid4

import pytest

import sequencer
from sequencer.documents import claimed
from sequencer.documents.claimed import SettleClaims, Verdict
from sequencer.orm.claims import claimant, fence, settler
from sequencer.orm.claims.table import ClaimsTable
from tests.orm.claims.test_protocol import BOTH, finish, intercepting, patient, start
from tests.orm.shops import inside

ORDER = ("order", 1)


@contextmanager
def warnings():
    lines = []
    with patch.object(
        logging.Logger, "handle", lambda _, record: lines.append(record.getMessage())
    ):
        yield lines


def release_whatever_is_saved():
    def wrong(claims, fates):
        return commands(claims, dict.fromkeys(fates, settler.GONE))

    commands = settler._commands
    return patch.object(settler, "_commands", wrong)


def forget(shop, kind):
    """Deletes the rows of one kind, as a restore of the database or version 0.2 may."""
    shop.sql("DELETE FROM sequencer_claim WHERE kind = %s", kind)


@inside(*BOTH, cases=[(0,), (2,)])
def test_a_lost_or_older_log_goes_on_after_the_last_document(shop, remembered):
    for _ in range(3):
        shop.sell()
    with shop.with_new_log(), warnings() as logged:
        for _ in range(remembered):
            shop.documents.issue(shop.tenant, "invoice")
        assert shop.sell() == "INV-4"
        shop.audit(4)
        assert "taken" in shop.documents.find(shop.tenant, "invoice", "INV-3").reason
    assert len(logged) == 3 - remembered
    assert "INV-3" in logged[-1]


@inside(*BOTH)
def test_a_log_that_is_far_behind_is_refused_with_the_remedy(shop):
    for _ in range(3):
        shop.sell()
    with shop.with_new_log(), warnings(), patch.object(claimant, "MAX_CLASHES", 2):
        with pytest.raises(sequencer.LogMismatch, match="reconcile_numbers --adopt"):
            shop.sell()
        assert shop.sell() == "INV-4"


@inside(*BOTH)
def test_with_settling_broken_no_number_repeats(shop):
    with release_whatever_is_saved():
        assert shop.sell() == "INV-1"
    assert shop.statuses() == ["cancelled"]
    with warnings():
        assert shop.sell() == "INV-2"
    shop.audit(2)


@inside(*BOTH, cases=[(True,), (False,)])
def test_a_number_that_is_released_under_an_open_transaction_waits_for_it(shop, commits):
    if shop.sqlite:  # It has one writer at a time.
        return
    with shop.atomic() if commits else shop.rolled_back():
        sent = []
        with intercepting(shop, sent.append):
            shop.save(shop.issue().value)
        wrong = SettleClaims(sent[-1].claims_table, [Verdict(sent[-1].claim, saved=False)])
        shop.issuer.log.send(shop.tenant, wrong)
        rival = threading.Thread(target=shop.sell_in_another_session)
        rival.start()
        while shop.statuses() != ["reserved"]:
            time.sleep(0.005)
    rival.join()
    shop.audit(2 if commits else 1)


@inside(*BOTH)
def test_a_series_that_prints_its_numbers_again_has_a_fence_for_each_period(shop):
    years = [date(2024, 5, 1), date(2025, 5, 1)]
    assert [shop.sell("short", at=at) for at in years] == ["S-1", "S-1"]
    with shop.with_new_log(), warnings():
        assert shop.sell("short", at=years[1]) == "S-2"


@inside(*BOTH)
def test_a_number_that_the_caller_never_got_leaves_no_fence(shop):
    admits = fence.Fence.admits

    def interrupted(*arguments):
        admits(*arguments)
        raise KeyboardInterrupt

    interrupting = patch.object(fence.Fence, "admits", interrupted)
    with shop.atomic(), interrupting, pytest.raises(KeyboardInterrupt):
        shop.issue()
    assert shop.sell() == "INV-1"


@inside(*BOTH)
def test_an_object_with_the_key_of_another_databases_object_gets_its_own_number(shop):
    assert shop.sell(object_ref=ORDER) == "INV-1"
    assert shop.sell(using="other", object_ref=ORDER) == "INV-2"
    for using, value in [("default", "INV-1"), ("other", "INV-2")]:
        with shop.atomic(using):
            assert shop.issue(using=using, object_ref=ORDER).value == value
    shop.audit(2)


@inside(*BOTH)
def test_an_object_with_a_key_from_before_a_restore_gets_its_own_number(shop):
    assert shop.sell(object_ref=ORDER) == "INV-1"
    forget(shop, "claim")
    forget(shop, "number")
    assert [shop.sell(object_ref=ORDER) for _ in range(2)] == ["INV-2", "INV-2"]


@inside(*BOTH)
def test_an_object_does_not_get_a_number_that_another_holds_here(shop):
    shop.sell(object_ref=("order", 2))
    with shop.with_new_log():
        assert shop.documents.issue(shop.tenant, "invoice", object_ref=ORDER).value == "INV-1"
        assert shop.sell(object_ref=ORDER) == "INV-2"


@inside(*BOTH)
def test_an_object_keeps_a_number_that_it_got_outside_a_transaction(shop):
    shop.documents.issue(shop.tenant, "invoice", object_ref=ORDER)
    assert [shop.sell(object_ref=ORDER) for _ in range(2)] == ["INV-1", "INV-1"]


@inside(*BOTH)
def test_an_object_keeps_a_number_from_version_0_2_in_its_own_database_alone(shop):
    with patch.object(claimant, "new_claim_id", uuid4):
        shop.sell(object_ref=ORDER)
        shop.sell(object_ref=("order", 2))
    forget(shop, "number")
    forget(shop, "claim")
    # So young a claim cannot have been pruned, and so the database was restored.
    assert shop.sell(object_ref=("order", 2)) == "INV-3"
    with patch.object(fence, "_KEPT_BY_0_2_SECONDS", -1):
        with pytest.raises(sequencer.DocumentRefused, match="another database"):
            shop.sell(using="other", object_ref=ORDER)
        assert shop.sell(object_ref=ORDER) == "INV-1"


@inside(*BOTH)
def test_each_number_of_a_long_transaction_costs_the_same(shop):
    def cost(series):
        sent, read = [], ClaimsTable.read

        def counting(table, ids, **options):
            sent.extend(ids)
            return read(table, ids, **options)

        with intercepting(shop, sent.append), patch.object(ClaimsTable, "read", counting):
            shop.issue(series)
        return len(sent)

    with patch.object(shop.issuer, "ttl_seconds", 0.001), shop.atomic():
        for series in ("invoice", "ordered"):
            _, *later = (cost(series) for _ in range(8))
            assert len(set(later)) == 1, later


@inside(*BOTH, cases=[("invoice",), ("ordered",)])
def test_all_numbers_of_a_large_killed_transaction_are_issued_again_in_order(shop, series):
    def take_many():
        shop.issuer.ttl_seconds = 0.001
        with shop.atomic():
            for _ in range(7):
                shop.issue(series)
            os._exit(0)

    finish(start(shop, take_many))
    with patient(), ExitStack() as patches:
        for module in (claimed, claimant, settler):
            patches.enter_context(patch.object(module, "MAX_CLAIMS_PER_COMMAND", 3))
        assert [shop.sell(series)[-1] for _ in range(3)] == ["1", "2", "3"]
