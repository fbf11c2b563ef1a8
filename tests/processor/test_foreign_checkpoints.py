"""A store's checkpoint counts only if it lies on the writer's own chain."""

import asyncio

import pytest

import sequencer
from storage_adapters.ports import Options
from storage_adapters.urls import open_store
from tests.support.faults import NEVER_FLUSH, HookedLog, HookedStore, connect_to, nothing


@pytest.fixture
async def any_store(store_url, name):
    store = await open_store(store_url, Options(name=name))
    yield store
    await store.close()


async def take(seq, workspace, count=1):
    return [await seq.next(workspace, "ticket") for _ in range(count)]


async def flush(seq):
    await seq._transport.processor.partition(0).flush()


@pytest.mark.parametrize("on_the_copy", [1, 3, 5], ids=["behind", "level", "ahead"])
@pytest.mark.parametrize("meets_it_in", ["a flush", "a read"])
async def test_a_writer_on_a_copy_with_the_live_store_stops_the_live_log(
    log, any_store, on_the_copy, meets_it_in
):
    async with connect_to(log, any_store, cache_size=1, **NEVER_FLUSH) as live:
        await take(live, "acme")
        await flush(live)
        copy = HookedLog()
        copy.entries[0] = list(log.entries[0])
        await take(live, "other", 3)
        async with connect_to(copy, any_store) as rehearsal:
            await take(rehearsal, "acme", on_the_copy)
        foreign = await any_store.read(0, ["n4:acme/", "n5:other/"])
        if meets_it_in == "a flush":
            await flush(live)
        for _ in range(2):
            with pytest.raises(sequencer.LogMismatch, match="the store at"):
                await take(live, "acme")
    assert await any_store.read(0, ["n4:acme/", "n5:other/"]) == foreign
    assert len(log.entries[0]) == 4


async def test_memory_is_kept_when_a_rivals_flush_is_ahead(log, store):
    async with connect_to(log, store, **NEVER_FLUSH) as seq, connect_to(log, store) as rival:
        await take(seq, "mine")
        await take(seq, "shared")
        await take(rival, "shared", 2)
        await flush(rival)
        assert await take(seq, "shared") == [4]
        store.reads.clear()
        assert await seq.last_value("mine", "ticket") == 1
        assert not any("n4:mine/" in keys for keys in store.reads)


async def test_what_a_rival_has_flushed_is_not_flushed_again(log, store):
    async with (
        connect_to(log, store, **NEVER_FLUSH) as seq,
        connect_to(log, store, **NEVER_FLUSH) as rival,
    ):
        await take(seq, "first")
        await take(rival, "second")
        await take(seq, "third")
        await flush(rival)
        await flush(seq)
        assert set(store.flushes[-1].changes) == {"n5:third/", "w5:third/1"}
    fresh = HookedStore()
    async with connect_to(log, fresh) as seq:
        await asyncio.gather(*(seq.last_value(each, "ticket") for each in ("first", "third")))
    assert fresh.shares == store.shares


async def test_a_failover_in_the_middle_of_a_replay_is_not_taken_for_damage(store):
    lost, promoted = HookedLog(), HookedLog()
    for log, workspace in ((lost, "lost"), (promoted, "acme")):
        async with connect_to(log, HookedStore()) as seq:
            await take(seq, workspace, 2)

    async def read_across_a_failover(partition, first, last=None, **options):
        if partition == 0 and last is None and 0 in lost.entries:
            yield lost.entries.pop(0)[:1]
            first = 2
        async for page in HookedLog.read(promoted, partition, first, last, **options):
            yield page

    promoted.read = read_across_a_failover
    async with connect_to(promoted, store, reclaim_interval_seconds=0) as seq:
        assert await take(seq, "acme") == [3]
    assert 0 not in lost.entries


async def test_a_failover_before_a_replays_flush_stops_no_partition(log, store):
    promoted = HookedLog()
    for each, workspace in ((log, "lost"), (promoted, "acme")):
        async with connect_to(each, HookedStore()) as seq:
            await take(seq, workspace, 3)

    async def fail_over():
        log.entries, log.before_vouching = promoted.entries, nothing

    async def read_one_by_one(*arguments, **options):
        async for page in HookedLog.read(log, *arguments, **options):
            for entry in page:
                yield [entry]

    log.before_vouching, log.read = fail_over, read_one_by_one
    async with connect_to(log, store, max_unflushed_events=1, **NEVER_FLUSH) as seq:
        assert await take(seq, "acme") == [4]


async def test_an_append_refused_while_a_failover_had_dropped_its_base_is_tried_again(log, store):
    """The dropped event's writer sends it again, so that it is durable when the refusal arrives."""
    async with connect_to(log, HookedStore()) as rival:
        await take(rival, "acme")
    async with connect_to(log, store, **NEVER_FLUSH) as seq:

        async def refuse_late():
            log.before_append = nothing
            await flush(seq)
            raise sequencer.LogMismatch("event 1 is missing in the log")

        log.before_append = refuse_late
        assert await take(seq, "acme") == [2]
    assert log.before_append is nothing
