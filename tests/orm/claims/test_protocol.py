"""What both frameworks promise, on each database. The application's table is the judge."""

import asyncio
import multiprocessing
import os
import signal
import traceback
from contextlib import contextmanager, nullcontext
from itertools import product
from unittest.mock import patch

import pytest

import sequencer
from sequencer.documents.claimed import ReserveClaimed, SettleClaims
from sequencer.orm.claims import log
from sequencer.orm.claims.table import ClaimsTable
from tests.orm.shops import SETTINGS, Rollback, inside

BOTH = ("django", "sqlalchemy")
STEPS = ("claimed", "reserved", "saved", "committed")


@contextmanager
def intercepting(shop, before=lambda operation: None, after=lambda operation, result: None):
    def send(tenant, operation, **caller):
        before(operation)
        result = original(tenant, operation, **caller)
        after(operation, result)
        return result

    original = shop.issuer.log.send
    with patch.object(shop.issuer.log, "send", send):
        yield


def start(shop, work):
    """Returns the ID of a process that does the work."""
    shop.disconnect()
    if child := os.fork():
        return child
    try:
        work()
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def finish(child):
    os.kill(child, signal.SIGCONT)
    assert os.waitpid(child, 0)[1] == 0


def interrupted_sale(shop, step, signal_number, series="invoice", **more):
    """Returns a process that was killed or frozen at this step. Its number is overdue at once."""

    stops = []

    def stop_if(reached):
        if reached and not stops:
            stops.append(step)
            os.kill(os.getpid(), signal_number)

    def before(operation):
        stop_if(
            (step, type(operation)) in [("claimed", ReserveClaimed), ("committed", SettleClaims)]
        )

    def after(operation, result):
        stop_if(step == "reserved" and type(operation) is ReserveClaimed and b'"number"' in result)

    def sell():
        shop.issuer.ttl_seconds = 0.001
        with intercepting(shop, before, after), shop.atomic():
            shop.save(shop.issue(series, **more).value)
            stop_if(step == "saved")

    child = start(shop, sell)
    _, status = os.waitpid(child, os.WUNTRACED)
    assert os.WIFSTOPPED(status) or os.WTERMSIG(status) == signal.SIGKILL, status
    return child


def patient():
    """The server takes a moment to notice that a client has gone, so wait for its verdict."""
    bury = ClaimsTable.bury
    return patch.object(ClaimsTable, "bury", lambda table, claim, _: bury(table, claim, 10))


@inside(*BOTH)
def test_a_rollback_releases_the_number_at_once(shop):
    with shop.rolled_back():
        assert [shop.issue().value for _ in range(2)] == ["INV-1", "INV-2"]
    assert shop.statuses() == ["cancelled"] * 2
    assert [shop.sell(), shop.sell()] == ["INV-1", "INV-2"]
    shop.audit(2)


@inside(*BOTH)
def test_a_savepoint_releases_its_own_numbers_alone(shop):
    with shop.atomic():
        shop.sell()
        with shop.rolled_back():
            assert shop.sell() == "INV-2"
        assert shop.statuses() == ["reserved", "cancelled"]
        assert shop.sell() == "INV-2"
    shop.audit(2)
    with shop.rolled_back():
        shop.sell()
    assert shop.sell() == "INV-3"
    shop.audit(3)


@inside(*BOTH, cases=list(product(STEPS)))
def test_a_kill_leaves_no_repeat_and_no_gap(shop, step):
    interrupted_sale(shop, step, signal.SIGKILL)
    with patient():
        assert shop.sell() == ("INV-2" if step == "committed" else "INV-1")
    shop.audit(2 if step == "committed" else 1)


@inside(*BOTH, cases=list(product(STEPS)))
def test_a_frozen_transaction_keeps_its_number_and_blocks_nobody(shop, step):
    child = interrupted_sale(shop, step, signal.SIGSTOP)
    try:
        assert shop.reclaim() == (step == "committed")
        if not shop.sqlite:  # There, one writer blocks all others.
            assert shop.sell() == ("INV-1" if step == "claimed" else "INV-2")
    finally:
        finish(child)
    shop.sell()
    shop.audit(2 if shop.sqlite else 3)


@inside(*BOTH, cases=[(True,), (False,)])
def test_a_lost_answer_to_commit_is_decided_by_the_claim(shop, arrives):
    with patient(), shop.losing_the_answer_to_commit(arrives) as lost, pytest.raises(lost):
        shop.sell()
    assert shop.sell() == ("INV-2" if arrives else "INV-1")
    shop.audit(2 if arrives else 1)


@inside(*BOTH)
def test_a_failure_of_the_log_after_the_commit_does_not_fail_the_sale(shop):
    def refuse(operation):
        if type(operation) is SettleClaims:
            raise sequencer.Unavailable("down")

    with intercepting(shop, before=refuse):
        shop.sell()
    assert shop.statuses() == ["reserved"]
    assert shop.reclaim() == 1
    shop.audit(1)


@inside(*BOTH)
def test_a_number_that_the_caller_never_got_is_not_kept(shop):
    def lose(operation, result):
        if type(operation) is ReserveClaimed and b'"number"' in result:
            raise sequencer.OutcomeUnknown("lost")

    with shop.atomic():
        with pytest.raises(sequencer.UnknownSeries):
            shop.issue("unheard-of")
        with intercepting(shop, after=lose), pytest.raises(sequencer.OutcomeUnknown):
            shop.issue()
    assert shop.sell() == "INV-1"
    shop.audit(1)


@inside(*BOTH)
def test_only_its_own_claims_table_settles_a_reservation(shop):
    interrupted_sale(shop, "committed", signal.SIGKILL)
    [*_, held] = shop.documents.audit(shop.tenant)
    app = sequencer.App()
    app.resolver(lambda reservation: None)
    for stranger in (None, app):
        with sequencer.connect_blocking(shop.log, app=stranger, **SETTINGS) as seq:
            assert seq.documents.reclaim().left_open == 1
            remedies = r"only that application.*documents reclaim.*docs/recovery\.md"
            with pytest.raises(sequencer.ReservationRefused, match=remedies):
                seq.documents.cancel(shop.tenant, held.reservation_id, reason="tidying up")
    assert shop.reclaim("other") == 0
    assert shop.sell(using="other") == "INV-2"
    assert shop.statuses() == ["reserved", "committed"]
    assert shop.reclaim() == 1
    shop.audit(2)


@inside(*BOTH)
def test_an_object_keeps_its_number_even_before_the_log_knows(shop):
    interrupted_sale(shop, "committed", signal.SIGKILL, object_ref=("order", 1))
    with shop.atomic():
        assert shop.issue(object_ref=("order", 1)).value == "INV-1"
        assert shop.sell(object_ref=("order", 2)) == "INV-2"
        assert shop.issue(object_ref=("order", 2)).value == "INV-2"
        with pytest.raises(sequencer.DocumentRefused, match="has the number INV-2"):
            shop.issue("yearly", object_ref=("order", 2))
    with shop.atomic():
        assert shop.issue(object_ref=("order", 2)).value == "INV-2"
    assert shop.documents.find_by_object(shop.tenant, ("order", 1)).value == "INV-1"
    shop.audit(2)


@inside(*BOTH)
def test_a_chronological_series_commits_in_order(shop):
    def sell():
        for attempt in range(12):
            with shop.rolled_back() if attempt % 3 == 0 else shop.atomic():
                number = shop.issue("ordered")
                assert len(shop.saved("default")) == number.counter - 1
                shop.save(number.value)

    for child in [start(shop, sell) for _ in range(3)]:
        finish(child)
    shop.audit(24, "ordered")


@inside(*BOTH)
def test_a_chronological_series_does_not_pass_a_number_that_it_cannot_settle(shop):
    def refuse_settling(operation):
        if type(operation) is SettleClaims:
            raise sequencer.Unavailable("the log is down")

    interrupted_sale(shop, "saved", signal.SIGKILL, "ordered")
    with intercepting(shop, refuse_settling), pytest.raises(sequencer.Busy, match="in doubt"):
        shop.sell("ordered")
    assert shop.statuses("ordered") == ["reserved"]
    shop.sell("ordered")
    shop.audit(1, "ordered")


@inside(*BOTH)
def test_a_tenant_is_text_whatever_it_holds(shop):
    shop.tenant += "'; --%s :p0 \\ é\x00😀"
    with shop.atomic():
        shop.issue(object_ref=(shop.tenant, shop.tenant))
    assert shop.documents.find_by_object(shop.tenant, (shop.tenant, shop.tenant)).counter == 1


@inside(*BOTH)
def test_a_busy_series_is_settled_in_the_background_even_by_a_child_that_ends(shop):
    def refuse(operation):
        assert shop.sqlite or type(operation) is not SettleClaims

    with shop.atomic("other"):
        for _ in range(8):
            shop.save(shop.issue(using="other").value, "other")
        with intercepting(shop, before=refuse):
            shop.sell()
        assert shop.statuses()[8:] == ["committed"]
        with shop.rolled_back():
            shop.issue()
        assert shop.statuses()[9:] == ["cancelled"]
        shop.disconnect()
        child = multiprocessing.get_context("fork").Process(target=shop.sell)
        child.start()
        child.join()
        assert shop.statuses()[8:] == ["committed"] * 2
    shop.audit(10)


@inside("sqlalchemy")
def test_a_child_waits_at_its_exit_for_what_it_has_posted(shop):
    async def slow_log(*_):
        await asyncio.sleep(0.2)
        done.value = 1

    def post():
        log.send_operation = slow_log  # In the child alone.
        shop.issuer.log.post(shop.tenant, None)

    context = multiprocessing.get_context("fork")
    done, child = context.RawValue("i"), context.Process(target=post)
    shop.disconnect()
    child.start()
    child.join()
    assert (child.exitcode, done.value) == (0, 1)


@inside(*BOTH)
def test_an_object_whose_number_is_void_gets_another(shop):
    assert shop.sell(object_ref=("order", 1)) == "INV-1"
    shop.documents.void(shop.tenant, "invoice", "INV-1", reason="a mistake")
    assert shop.sell(object_ref=("order", 1)) == "INV-2"
    assert shop.documents.find_by_object(shop.tenant, ("order", 1)).value == "INV-2"


class TimeLimit(Exception):
    """What a signal handler raises, as Celery's soft time limit does."""


@inside(*BOTH, cases=[("commit",), ("rollback",), ("savepoint",)])
def test_an_exception_that_is_not_ours_is_never_swallowed(shop, ending):
    def interrupt(operation):
        if type(operation) is SettleClaims and not raised:
            raised.append(operation)
            raise TimeLimit

    raised = []
    with intercepting(shop, interrupt), pytest.raises(TimeLimit), shop.atomic():
        with shop.rolled_back() if ending == "savepoint" else nullcontext():
            shop.save(shop.issue().value)
        if ending == "rollback":
            raise Rollback
    shop.reclaim()
    shop.sell()
    shop.audit(2 if ending == "commit" else 1)
