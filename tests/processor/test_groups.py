"""Group commit, and handlers or callers that misbehave."""

import asyncio
import contextvars
import itertools
import logging
import sys
import time
from contextlib import asynccontextmanager

import pytest

import sequencer
from projections.layout import split_key
from tests.support.faults import NEVER_FLUSH, Gate, connect_to, failing, nothing, until
from tests.support.shop import app


async def test_the_commands_that_wait_share_one_append_and_two_reads(log, store):
    async with connect_to(log, store, app) as seq:
        await seq.next("warm", "up")
        appends, reads = len(log.appends), len(store.reads)
        await asyncio.gather(*(seq.execute(n, "insert", {"data": n}) for n in range(20)))
        assert [len(entries) for entries in log.appends[appends:]] == [20]
        assert [len(keys) for keys in store.reads[reads:]] == [20, 40]


async def test_large_events_are_spread_over_appends(log, store):
    async with connect_to(log, store, app) as seq:
        await asyncio.gather(*(seq.execute("acme", "echo", "x" * 250_000) for _ in range(5)))
    assert max(sum(len(entry.data) for entry in entries) for entries in log.appends) < 900 * 1024


@pytest.mark.parametrize(
    ("command", "error"), [("fail", ZeroDivisionError), ("hang", sequencer.HandlerTimeout)]
)
async def test_a_bad_handler_uses_no_number_and_harms_nobody(deployment, command, error, caplog):
    async with deployment.connect(app=app, handler_timeout_seconds=0.3) as seq:
        await seq.next("warm", "up")
        caplog.set_level("INFO", "sequencer")
        calls = [seq.execute("acme", name) for name in ("place_order", command, "place_order")]
        before, failed, after = await asyncio.gather(*calls, return_exceptions=True)
        assert type(failed) is error
        assert (before.result, after.result) == ({"order": 1000}, {"order": 1001})
        assert (after.plog_offset, after.wlog_offset) == (3, 2)
        assert await seq.last_value("acme", sequencer.CRECORD_ID) is None
        assert "actualized" not in caplog.text


async def blocks(tx, payload):
    time.sleep(0.06)


async def exits(tx, payload):
    sys.exit(3)


async def cancels_itself(tx, payload):
    raise asyncio.CancelledError


async def returns_no_json(tx, payload):
    return object()


async def writes_too_much(tx, payload):
    for _ in range(100):
        await tx.insert("x" * 200_000)


async def takes_the_offset(tx, payload):
    await tx.next(sequencer.WLOG_OFFSET)


@pytest.mark.parametrize(
    ("misbehave", "error"),
    [
        (blocks, sequencer.HandlerTimeout),
        (exits, sequencer.UsageError),
        (cancels_itself, sequencer.UsageError),
        (returns_no_json, sequencer.InvalidInput),
        (writes_too_much, sequencer.InvalidInput),
        (takes_the_offset, sequencer.InvalidInput),
    ],
)
async def test_the_partition_outlives_any_handler(log, store, misbehave, error):
    odd = sequencer.App()

    @odd.command("odd")
    async def handler(tx, payload):
        await tx.next("ticket")
        return await misbehave(tx, payload)

    limit = 0.05 if misbehave is blocks else 30
    async with connect_to(log, store, odd, handler_timeout_seconds=limit) as seq:
        with pytest.raises(error):
            await seq.execute("acme", "odd")
        assert await seq.next("acme", "ticket") == 1


async def test_a_handler_that_ignores_its_cancellation_is_left_behind(log, store):
    stubborn, late, release = sequencer.App(), [], asyncio.Event()

    @stubborn.command("stay")
    async def stay(tx, payload):
        try:
            await asyncio.Event().wait()
        except asyncio.CancelledError:
            await release.wait()
            late.extend(await asyncio.gather(tx.next("ticket"), return_exceptions=True))

    async with connect_to(log, store, stubborn, handler_timeout_seconds=0.01) as seq:
        with pytest.raises(sequencer.HandlerTimeout):
            await seq.execute("acme", "stay")
        release.set()
        await until(lambda: late)
        assert isinstance(late[0], sequencer.UsageError)
        assert await seq.next("acme", "ticket") == 1


async def test_a_handler_cannot_swallow_a_fault_of_the_store(log, store):
    careless, fault = sequencer.App(), failing(sequencer.Unavailable("away"), times=1)

    @careless.command("read")
    async def read(tx, payload):
        store.before_read = fault
        try:
            return await tx.read(7)
        except Exception:
            return "swallowed"

    async with connect_to(log, store, careless) as seq:
        assert ((await seq.execute("acme", "read")).result, fault.fired) == (None, 1)


async def test_a_handler_sees_its_callers_context_but_cannot_call_its_connection(log, store):
    nested, user = sequencer.App(), contextvars.ContextVar("user")

    @nested.command("who")
    async def who(tx, payload):
        with pytest.raises(sequencer.UsageError, match="use `tx`"):
            await seq.next("acme", "ticket")
        return [user.get(), tx.workspace, tx.plog_offset, tx.wlog_offset, tx.time.isoformat()]

    async with connect_to(log, store, nested, clock=lambda: 86_400.5) as seq:
        user.set("clerk")
        expected = ["clerk", "acme", 1, 1, "1970-01-02T00:00:00.500000+00:00"]
        assert (await seq.execute("acme", "who")).result == expected


async def test_cancelled_callers_do_not_damage_the_partition(log, store):
    log.before_append = gate = Gate()
    async with connect_to(log, store) as seq:
        in_append = asyncio.create_task(seq.next("acme", "ticket", idempotency_key="k"))
        await gate.reached.wait()
        in_queue = asyncio.create_task(seq.next("acme", "ticket"))
        await asyncio.sleep(0)
        in_append.cancel()
        in_queue.cancel()
        gate.opened.set()
        assert await seq.next("acme", "ticket") == 2
        assert await seq.next("acme", "ticket", idempotency_key="k") == 1


async def test_keys_expire_and_leave_the_store(log, store):
    now = [1000.0]
    settings = {"idempotency_window_seconds": 60, "wlog_index": False, "clock": lambda: now[0]}
    async with connect_to(log, store, **settings) as seq:
        for key in ("kept", "dropped"):
            await seq.next("acme", "ticket", idempotency_key=key)
        now[0] += 59
        assert await seq.next("acme", "ticket", idempotency_key="kept") == 1
        now[0] += 1
        assert await seq.next("acme", "ticket", idempotency_key="kept") == 3
    assert sorted(map(split_key, store.shares[0].values)) == [("acme", ""), ("acme", "kept")]


async def test_closing_answers_those_who_wait_and_leaves_no_task(deployment):
    before = asyncio.all_tasks()
    async with deployment.connect() as seq:
        await seq.next("warm", "up")
        waiting = [asyncio.create_task(seq.next("acme", "ticket")) for _ in range(5)]
        await asyncio.sleep(0)
    assert await asyncio.gather(*waiting) == [1, 2, 3, 4, 5]
    assert asyncio.all_tasks() == before
    with pytest.raises(sequencer.Closed):
        await seq.next("acme", "ticket")


async def test_a_handler_that_reads_until_its_time_is_up_harms_nobody(log, store):
    greedy = sequencer.App()

    @greedy.command("scan")
    async def scan(tx, payload):
        for record_id in itertools.count(1):
            await tx.read(record_id)

    store.before_read = lambda: asyncio.sleep(0.001)
    settings = {"handler_timeout_seconds": 0.1, "timeout_seconds": 3}
    async with connect_to(log, store, greedy, **settings) as seq:
        calls = [
            seq.next("acme", "ticket"),
            seq.execute("acme", "scan"),
            seq.next("acme", "ticket"),
        ]
        before, failed, after = await asyncio.gather(*calls, return_exceptions=True)
    assert (before, type(failed), after) == (1, sequencer.HandlerTimeout, 2)


async def test_a_handler_is_not_blamed_for_a_read_that_hangs(log, store):
    patient, runs = sequencer.App(), []

    async def hang_once():
        store.before_read = nothing
        await Gate()()

    @patient.command("read")
    async def read(tx, payload):
        store.before_read = nothing if runs else hang_once
        runs.append(True)
        return await tx.read(7)

    async with connect_to(log, store, patient, handler_timeout_seconds=0.1) as seq:
        assert ((await seq.execute("acme", "read")).result, len(runs)) == (None, 2)


@pytest.mark.parametrize(
    "step",
    [lambda tx: tx.next("n"), lambda tx: tx.read(7), lambda tx: tx.documents.issue("invoice")],
    ids=["next", "read", "issue"],
)
async def test_a_handler_that_loops_without_ever_waiting_is_stopped(log, store, step):
    endless, gave_up = sequencer.App(), []

    @endless.command("loop")
    async def loop(tx, payload):
        give_up = time.monotonic() + 3
        while time.monotonic() < give_up:
            await step(tx)
        gave_up.append(True)

    settings = {"handler_timeout_seconds": 0.01, "series": {"invoice": {"format": "{0}"}}}
    async with connect_to(log, store, endless, **settings) as seq:
        with pytest.raises(sequencer.HandlerTimeout):
            await seq.execute("acme", "loop")
    assert not gave_up


async def test_a_reader_is_not_starved_by_a_writer_that_takes_no_turns(log, store):
    async with (
        connect_to(log, store) as writer,
        connect_to(log, store, timeout_seconds=2) as reader,
    ):
        head = log.head

        async def head_of_a_busy_log(partition):
            log.head = head
            await writer.next("acme", "ticket")
            log.head = head_of_a_busy_log
            return await head(partition)

        told = await writer.next("acme", "ticket")
        log.head = head_of_a_busy_log
        assert await reader.last_value("acme", "ticket") >= told


async def test_a_close_that_is_cancelled_still_ends_every_task(log, store):
    before, store.before_flush = asyncio.all_tasks(), Gate()

    async def use():
        async with connect_to(log, store, **NEVER_FLUSH) as seq:
            await seq.next("acme", "ticket")

    user = asyncio.create_task(use())
    await store.before_flush.reached.wait()
    user.cancel()
    await asyncio.wait([user])
    if left := asyncio.all_tasks() - before:
        await asyncio.wait(left, timeout=5)
    assert asyncio.all_tasks() == before


async def test_a_key_found_absent_before_a_turn_meets_a_rivals_receipt_in_it(log, store):
    async with connect_to(log, store) as seq, connect_to(log, store) as rival:
        for writer in (seq, rival, seq):
            await writer.next("acme", "ticket")
        turn = log.turn

        @asynccontextmanager
        async def after_the_rival(*args):
            log.turn = turn
            assert await rival.next("acme", "ticket", idempotency_key="k") == 4
            await rival._transport.processor.partition(0).flush()
            await seq._transport.processor.partition(0).flush()
            yield None

        log.turn = after_the_rival
        assert await seq.next("acme", "ticket", idempotency_key="k") == 4
        assert log.turn == turn


async def test_a_group_beside_a_rival_may_need_one_uncached_key_many_times(log, store):
    async with connect_to(log, store) as seq, connect_to(log, store) as rival:
        for writer in (seq, rival, seq):
            await writer.next("acme", "ticket")
        calls = [seq.documents.next_sequence("po", "bolt", include_year=False) for _ in range(20)]
        assert await asyncio.gather(*calls) == [f"po-{n:06}" for n in range(1, 21)]
        assert await seq.next("acme", "ticket") == 4


async def test_a_log_filter_that_raises_ends_no_task(log, store, caplog):
    request_id = contextvars.ContextVar("request_id")  # Background tasks have no request.
    caplog.set_level(logging.DEBUG, "sequencer")
    caplog.handler.addFilter(add_request_id := lambda record: request_id.get())
    log.before_append = failing(sequencer.Unavailable("no log"), 1)
    store.before_flush = failing(sequencer.Unavailable("no store"), 1)
    try:
        async with connect_to(log, store, timeout_seconds=2) as seq:
            assert await seq.next("acme", "ticket") == 1
            await until(lambda: store.offset == 2)
            log.before_append = failing(sequencer.StorageFull("no room"), 1)
            with pytest.raises(sequencer.StorageFull):
                await seq.next("acme", "ticket")
            assert await seq.next("acme", "ticket") == 2
    finally:
        caplog.handler.removeFilter(add_request_id)
