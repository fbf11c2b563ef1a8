"""Projectors in both frameworks, on each database. A row per event shows any repeat or loss."""

import asyncio
import os
import signal
import tempfile
import threading
from contextlib import ExitStack, contextmanager, suppress
from unittest.mock import patch

import pytest
from django.db import transaction as django_transaction
from django.db.backends.signals import connection_created
from prometheus_client import REGISTRY

import sequencer
from sequencer.orm.projectors import projector as core
from sequencer.orm.projectors.saving import SavedRow
from tests.orm.claims.test_protocol import BOTH, start
from tests.orm.shops import inside
from tests.support import shop as handlers


@contextmanager
def log_with(count, partitions=1):
    with tempfile.TemporaryDirectory() as folder:
        url = f"sqlite:///{folder}/log.db"
        with sequencer.connect_blocking(url, app=handlers.app, partitions=partitions) as seq:
            for n in range(count):
                seq.next("abc"[n % partitions], "ticket")
            yield seq


def listing(shop, after_each=lambda event, transaction: None, **options):
    @shop.projector(**options)
    def projector(batch, transaction):
        for event in batch.events:
            shop.write(transaction, f"{event.workspace}{event.result}")
            after_each(event, transaction)

    return projector


def rows(shop):
    return sorted(shop.saved("default"))


def tickets(*numbers, workspaces="a"):
    return sorted(f"{workspace}{n}" for n in numbers for workspace in workspaces)


@contextmanager
def running(shop, projector, seq):
    stop = threading.Event()

    def run():
        try:
            projector.run(seq, stop)
        finally:
            shop.disconnect()

    thread = threading.Thread(target=run)
    with patch.object(core, "WAIT_SECONDS", 0.02):
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()


def gauge(what, projector):
    return REGISTRY.get_sample_value(f"sequencer_projector_{what}", {"projector": projector.name})


@inside(*BOTH)
def test_each_event_takes_effect_once_and_a_reset_builds_anew(shop):
    projector = listing(shop, commands=["next"], batch_size=4)
    with log_with(9, partitions=3) as seq:
        seq.execute("a", "place_order")
        assert projector.status(seq).lag == gauge("lag_events", projector) == 10
        for _ in range(2):
            projector.catch_up(seq)
            assert rows(shop) == tickets(1, 2, 3, workspaces="abc")
        assert projector.status(seq).lag == gauge("lag_events", projector) == 0
        with pytest.raises(sequencer.UsageError, match="on_reset"):
            projector.reset()
        projector.on_reset(lambda transaction: [shop.erase(transaction), 1 / 0])
        with pytest.raises(ZeroDivisionError):
            projector.reset()
        assert (len(rows(shop)), projector.status(seq).lag) == (9, 0)
        projector.on_reset(shop.erase)
        projector.reset()
        assert (rows(shop), projector.status(seq).lag) == ([], 10)
        projector.catch_up(seq)
    assert rows(shop) == tickets(1, 2, 3, workspaces="abc")


@inside(*BOTH)
def test_runners_that_race_and_are_killed_apply_each_event_once(shop):
    def run_until_killed(lives):
        def die_in_time(event, transaction):
            if not lives:
                os.kill(os.getpid(), signal.SIGKILL)
            lives.pop()

        with suppress(sequencer.Unavailable):  # MariaDB can end a race as a deadlock.
            listing(shop, die_in_time, batch_size=3).catch_up(seq)

    with log_with(60, partitions=3) as seq:
        seq = sequencer.connect_blocking(seq._runner._log)  # Each child connects for itself.
        kills = 0
        for _ in range(2):
            children = [start(shop, lambda n=n: run_until_killed([1] * n)) for n in (4, 7, 8)]
            kills += [os.waitpid(child, 0)[1] for child in children].count(signal.SIGKILL)
        assert kills >= 4 and 0 < len(rows(shop)) < 60
        with seq:
            listing(shop).catch_up(seq)
    assert rows(shop) == tickets(*range(1, 21), workspaces="abc")


@inside(*BOTH)
def test_a_runner_that_was_overtaken_applies_nothing(shop):
    slow, rival, read = listing(shop, batch_size=2), listing(shop), core.call_through

    def read_and_fall_behind(*arguments):
        patcher.stop()
        reply = read(*arguments)
        rival.catch_up(seq)
        return reply

    patcher = patch.object(core, "call_through", read_and_fall_behind)
    with log_with(0) as seq:
        for count in (3, 6):  # Before the row exists, and after.
            for _ in range(3):
                seq.next("a", "ticket")
            patcher.start()
            slow.catch_up(seq)
            assert rows(shop) == tickets(*range(1, count + 1))


@inside(*BOTH, cases=[(True,), (False,)])
def test_a_lost_answer_to_commit_neither_repeats_nor_loses(shop, arrives):
    lost = []
    with log_with(4) as seq, ExitStack() as stack:

        def lose_the_answer(event, transaction):
            if not lost:
                lost.append(stack.enter_context(shop.losing_the_answer_to_commit(arrives)))

        projector, load = listing(shop, lose_the_answer), SavedRow.load
        with patch.object(SavedRow, "load", lambda it: stack.close() or load(it)):
            projector.catch_up(seq)
        assert lost and projector.status(seq).failure is None
    assert rows(shop) == tickets(1, 2, 3, 4)


@inside(*BOTH, cases=[("raises",), ("rolls back",)])
def test_a_failing_event_is_named_and_passed_only_by_a_skip(shop, how):
    def fail(event, transaction):
        if event.result == 6:
            shop.roll_back(transaction) if how == "rolls back" else {}["雪\x00'%s"]

    projector = listing(shop, fail)
    with log_with(9) as seq:
        for attempt in (1, 2):
            with pytest.raises(sequencer.ProjectorFailed, match="event 6 of partition 0"):
                projector.catch_up(seq)
            status = projector.status(seq)
            assert (status.lag, status.failure.attempts) == (4, attempt)
            assert rows(shop) == tickets(1, 2, 3, 4, 5)
        with pytest.raises(sequencer.InvalidInput, match="held up by event 6"):
            projector.skip(0, 7, reason="a slip")
        projector.skip(0, 6, reason="a test order, 雪")
        projector.catch_up(seq)
        [skipped], failure = (status := projector.status(seq)).skipped, status.failure
    assert (skipped.plog_offset, skipped.skip_reason, failure) == (6, "a test order, 雪", None)
    assert how == "rolls back" or "KeyError" in skipped.error
    assert rows(shop) == tickets(1, 2, 3, 4, 5, 7, 8, 9)


@inside(*BOTH)
def test_a_commit_behind_the_frameworks_back_loses_no_event_in_silence(shop):
    failing = [4]

    def commit(event, transaction):
        shop.driver_connection(transaction).commit()
        assert event.result not in failing

    projector = listing(shop, commit, batch_size=3)
    projector.on_reset(shop.erase)
    with log_with(6) as seq:
        for call in (projector.catch_up, projector.status, listing(shop).catch_up):
            with pytest.raises(sequencer.ProjectorFailed, match="part of a batch"):
                call(seq)
        assert rows(shop) == tickets(1, 2, 3, 4)
        failing.clear()
        projector.reset()
        projector.catch_up(seq)
    assert rows(shop) == tickets(1, 2, 3, 4, 5, 6)


@inside(*BOTH)
def test_a_rollback_behind_the_frameworks_back_is_a_failure(shop):
    calls = []

    def roll_back(event, transaction):
        calls.append(event)
        if len(calls) == 1:  # Only once, so that a runner that overlooks it still ends.
            shop.driver_connection(transaction).rollback()

    with log_with(1) as seq, pytest.raises(sequencer.ProjectorFailed, match="must not roll back"):
        listing(shop, roll_back).catch_up(seq)
    assert rows(shop) == []


@inside("sqlalchemy")
def test_a_commit_of_the_sessions_connection_is_refused(shop):
    def commit(event, session):
        if event.result == 2:
            session.connection().commit()

    with log_with(3) as seq, pytest.raises(sequencer.ProjectorFailed, match=r"event 2 .*commit"):
        listing(shop, commit).catch_up(seq)
    assert rows(shop) == tickets(1)


@inside("django")
def test_a_connection_that_would_never_commit_is_refused(shop):
    django_transaction.set_autocommit(False)
    try:
        with log_with(1) as seq, pytest.raises(sequencer.UsageError, match="AUTOCOMMIT"):
            listing(shop).catch_up(seq)
    finally:
        shop.disconnect()


@inside("django")
def test_an_async_wait_leaves_no_connection_open_in_the_loops_threads(shop):
    projector, opened = listing(shop), []

    def note(connection, **_):
        opened.append(connection)

    with log_with(0) as seq:
        receipt = seq.execute("a", "next", {"sequence": "ticket"})
        projector.catch_up(seq)
    connection_created.connect(note)
    asyncio.run(projector.wait_for_async("a", receipt))
    assert [each.connection for each in opened] == [None]


@inside(*BOTH)
def test_a_runner_backs_off_and_a_caller_reads_its_own_write(shop):
    failures, pauses = [KeyError(), KeyError(), KeyError()], []

    def fail_at_first(event, transaction):
        if failures:
            raise failures.pop()

    def note_pause(seq, stop, seconds):
        pauses.append((seconds, gauge("failing", projector)))

    projector = listing(shop, fail_at_first, commands=["next"])
    projector._pause = note_pause
    with log_with(0, partitions=3) as seq:
        receipt = seq.execute("b", "next", {"sequence": "ticket"})
        with pytest.raises(sequencer.ProjectorBehind, match="is it running"):
            projector.wait_for("b", receipt, timeout_seconds=0)
        with running(shop, projector, seq):
            projector.wait_for("b", receipt, 60)
            assert rows(shop) == ["b1"]
            filtered = seq.execute("a", "place_order")
            asyncio.run(projector.wait_for_async("a", filtered, 60))
        assert projector.status(seq).failure is None
        with pytest.raises(sequencer.ProjectorBehind):  # The same offset, in another partition.
            projector.wait_for("c", seq.execute("c", "place_order"), 0)
    assert pauses == [(0.5, 1), (1, 1), (2, 1)] and gauge("failing", projector) == 0


@inside(*BOTH)
def test_another_log_ends_a_runner(shop):
    projector = listing(shop)
    with log_with(2) as seq:
        projector.catch_up(seq)
    with log_with(3) as seq, pytest.raises(sequencer.LogMismatch):
        projector.run(seq)
    assert rows(shop) == tickets(1, 2)


@inside("django")
def test_a_newer_or_spoilt_row_is_refused(shop):
    projector = listing(shop)
    change = "UPDATE sequencer_projector SET progress = %s WHERE name = %s"
    with log_with(1) as seq:
        projector.catch_up(seq)
        for text, error in [
            ('{"format": 2}', sequencer.NewerFormat),
            ("[", sequencer.StoreDamaged),
        ]:
            shop.sql(change, text, projector.name)
            with pytest.raises(error, match=projector.name):
                projector.run(seq)
    assert rows(shop) == tickets(1)
