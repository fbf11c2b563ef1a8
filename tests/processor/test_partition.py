"""A partition stays right through faults, rivals, failovers and callers who leave."""

import asyncio

import pytest

import sequencer
from sequencer.processor import partition
from sequencer.tasks import stop
from storage_adapters.events.event import decode_event
from storage_adapters.events.notes import Seal
from tests.support.chains import chain
from tests.support.faults import NEVER_FLUSH, Gate, HookedStore, connect_to, failing, nothing, until


async def test_a_halted_partition_goes_on_with_a_new_writer_token(log, store):
    async with connect_to(log, store) as seq:
        assert await seq.next("acme", "ticket") == 1
        log.before_append = failing(sequencer.StorageFull("full"), times=1)
        with pytest.raises(sequencer.StorageFull):
            await seq.next("acme", "ticket")
        assert await seq.next("acme", "ticket") == 2
    assert len({decode_event(entry).writer for entry in log.entries[0]}) == 2


async def test_a_log_that_loses_a_told_but_unflushed_event_stops_the_partition(log, store):
    async with connect_to(log, store, **NEVER_FLUSH) as seq:
        assert await seq.next("acme", "ticket") == 1
        log.entries[0].clear()
        for _ in range(2):
            with pytest.raises(sequencer.LogMismatch):
                await seq.next("acme", "ticket")


async def test_level_2_does_not_force_an_append_that_only_gave_way(log, store, monkeypatch):
    append, forced = log.append, []

    async def give_way_once(*arguments, overwrite=False):
        forced.append(overwrite)
        return await append(*arguments) if len(forced) > 1 else None

    monkeypatch.setattr(log, "append", give_way_once)
    async with connect_to(log, store, trust_level=2) as seq:
        assert await seq.next("acme", "ticket") == 1
    assert forced == [False, False]


async def test_a_task_that_swallows_a_cancellation_is_still_stopped():
    async def stubborn():
        try:
            await asyncio.Event().wait()
        except asyncio.CancelledError:
            await asyncio.Event().wait()

    task = asyncio.create_task(stubborn())
    await asyncio.sleep(0)
    await stop(task)
    assert task.cancelled()


async def test_a_caller_who_gave_up_in_the_queue_uses_no_number(log, store):
    store.before_read = gate = Gate()
    async with connect_to(log, store) as seq:
        first, gone, last = [asyncio.create_task(seq.next("acme", "ticket")) for _ in range(3)]
        await gate.reached.wait()
        gone.cancel()
        await asyncio.wait([gone])
        gate.opened.set()
        assert [await first, await last] == [1, 2]


async def test_a_read_beside_a_rival_sees_its_latest_number(log, store):
    async with (
        connect_to(log, store, **NEVER_FLUSH) as seq,
        connect_to(log, store, **NEVER_FLUSH) as rival,
    ):
        assert await seq.last_value("acme", "ticket") is None
        for _ in range(3):
            told = await rival.next("acme", "ticket")
            assert await seq.last_value("acme", "ticket") == told


async def test_closing_refuses_those_whom_it_cannot_serve(log, store, monkeypatch):
    monkeypatch.setattr(partition, "CLOSE_SECONDS", 0)
    store.before_read = gate = Gate()
    before = asyncio.all_tasks()
    async with connect_to(log, store) as seq:
        waiting = asyncio.create_task(seq.next("acme", "ticket"))
        await gate.reached.wait()
    with pytest.raises(sequencer.Closed):
        await waiting
    assert asyncio.all_tasks() == before


@pytest.fixture
async def only_visible(log):
    """The log shows one keyed event, which no standby has."""
    async with connect_to(log, HookedStore()) as seq:
        await seq.next("acme", "ticket", idempotency_key="k")
    log.before_vouching = failing(sequencer.Unavailable("no standby"))


async def test_an_append_goes_on_after_a_failover_drops_the_event_before(log, store, only_visible):
    async def fail_over():
        log.before_append = nothing
        log.entries[0].clear()

    log.before_append = fail_over
    async with connect_to(log, store, **NEVER_FLUSH) as seq:
        assert await seq.next("acme", "ticket") == 1


async def test_a_repeat_beside_a_stalled_append_is_never_busy(log, store, only_visible):
    log.before_append = gate = Gate()
    async with connect_to(log, store, timeout_seconds=0.2, **NEVER_FLUSH) as seq:
        calls = [seq.next("acme", "ticket", idempotency_key=key) for key in ("k", "new")]
        outcomes = await asyncio.gather(*calls, return_exceptions=True)
        gate.opened.set()
    assert list(map(type, outcomes)) == [sequencer.OutcomeUnknown] * 2


async def test_a_flush_that_finds_its_events_gone_makes_the_partition_start_anew(
    log, store, only_visible
):
    async with connect_to(log, store) as seq:
        seq._transport.processor.partition(0)
        await until(lambda: log.before_vouching.fired)
        log.entries[0] = chain(2)
        log.before_vouching = nothing
        await until(lambda: store.offset == 3)
        assert await seq.next("acme", "ticket") == 3


async def test_a_read_is_refused_once_the_log_has_lost_a_told_event(log, store):
    async with connect_to(log, store, **NEVER_FLUSH) as seq:
        assert [await seq.next("acme", "ticket") for _ in range(2)] == [1, 2]
        log.entries[0].pop()
        with pytest.raises(sequencer.LogMismatch):
            await seq.last_value("acme", "ticket")


async def test_a_read_goes_on_after_a_failover_drops_what_it_had_seen(log, store, only_visible):
    async with connect_to(log, store, **NEVER_FLUSH) as seq:
        log.before_vouching = gate = Gate()
        reading = asyncio.create_task(seq.last_value("acme", "ticket"))
        await gate.reached.wait()
        log.entries[0].clear()
        gate.opened.set()
        assert await reading is None


async def test_level_2_does_not_overwrite_a_seal(log, store):
    async with connect_to(log, store, trust_level=2) as seq:
        assert await seq.next("acme", "ticket") == 1
        log.entries[0] += chain(1, await log.head(0), numbers={}, note=Seal("memory://"))
        with pytest.raises(sequencer.LogSealed):
            await seq.next("acme", "ticket")


async def test_a_writer_that_has_seen_a_rivals_flush_catches_up_before_it_appends(log, store):
    """At trust level 2 an append overwrites instead of losing, so nothing else would notice."""
    async with connect_to(log, store, trust_level=2, **NEVER_FLUSH) as seq:
        assert await seq.next("acme", "ticket") == 1
        async with connect_to(log, store) as rival:
            assert await rival.next("acme", "ticket") == 2
        await seq._transport.processor.partition(0).flush()
        assert await seq.next("acme", "ticket") == 3


@pytest.mark.parametrize("key", [None, "k"])
async def test_a_command_whose_append_was_lost_is_not_in_doubt(log, store, key):
    def no_turn(*arguments):
        raise sequencer.StorageFull("full")

    async with connect_to(log, store, **NEVER_FLUSH) as seq:
        assert await seq.next("acme", "ticket") == 1
        log.entries[0] += chain(1, await log.head(0))
        log.turn = no_turn
        with pytest.raises(sequencer.StorageFull):
            await seq.next("acme", "ticket", idempotency_key=key)
        assert len(log.appends) == 2


async def test_a_sealed_log_tells_no_number_to_a_repeat_in_the_same_group(log, store):
    log.entries[0] = chain(1, numbers={}, note=Seal("memory://"))
    async with connect_to(log, store) as seq:
        calls = [seq.next("acme", "ticket", idempotency_key="k") for _ in range(2)]
        outcomes = await asyncio.gather(*calls, return_exceptions=True)
    assert list(map(type, outcomes)) == [sequencer.LogSealed] * 2


@pytest.mark.parametrize("proof", ["the log vouches", "a later append is won"])
async def test_a_key_is_no_longer_in_doubt_once_its_event_is_durable(
    log, store, only_visible, proof
):
    log.before_vouching = nothing
    keys = ["k"] if proof == "the log vouches" else ["k", "new"]
    async with connect_to(log, store, **NEVER_FLUSH) as seq:
        await asyncio.gather(*(seq.next("acme", "ticket", idempotency_key=key) for key in keys))
        assert not seq._transport.processor.partition(0)._queue._keys_in_doubt
