"""A partition's memory gives the latest value, stays bounded, and notices another history."""

import asyncio

import pytest

from projections.numbers import NUMBERS
from projections.records import RECORDS
from sequencer.engine import state as module
from sequencer.engine.settings import EngineSettings
from sequencer.engine.state import Behind, Stale, State
from storage_adapters.events.event import Entry
from storage_adapters.ports import Checkpoint, Flush
from tests.support.faults import Gate, nothing

COUNTERS, RECORD = NUMBERS.key("acme"), RECORDS.key("acme", 1)


@pytest.fixture
async def state(log, store):
    settings = EngineSettings(max_unflushed_events=10, max_unflushed_values=10)
    state = State(log, store, 0, settings, lambda: None)
    await state.restart_from(await store.read(0, []))
    return state


def entry_at(offset, size_bytes=1):
    return Entry(offset, b"x" * size_bytes, f"digest {offset}")


def commit(state, changes=None, size_bytes=1):
    entry = entry_at(state.head.offset, size_bytes)
    state.commit(changes or {}, Checkpoint.after(entry), [entry])
    state.mark_durable(state.head)
    return state.head


async def rival_flushes(store, to):
    base = (await store.read(0, [])).checkpoint
    await store.flush(0, Flush(base=base, to=to, changes={}))


async def test_a_cached_value_is_not_given_again_once_it_has_changed(state):
    for data in (b"1", b"2", None, b"3"):
        commit(state, {RECORD: data})
        await state.flush()
        assert await state.read([RECORD]) == {RECORD: data}


async def test_a_large_value_is_not_cached(state):
    commit(state, {RECORD: b"1" * 2000})
    await state.flush()
    assert await state.read([RECORD]) == {RECORD: b"1" * 2000}
    assert RECORD not in state.cache


async def test_a_restart_forgets_the_cache_and_flushes_into_the_new_generation(state, store):
    commit(state, {COUNTERS: {"ticket": 5}})
    await store.clear(0)
    await state.restart_from(await store.read(0, []))
    assert await state.read([COUNTERS]) == {COUNTERS: None}
    commit(state)
    await state.flush()
    assert store.offset == 2


async def test_unflushed_bytes_are_bounded_and_any_flush_makes_room(state, store, monkeypatch):
    monkeypatch.setattr(module, "MAX_UNFLUSHED_BYTES", 100)
    for _ in range(2):
        first = commit(state, size_bytes=60)
        assert not state.full
        commit(state, size_bytes=60)
        assert state.full
        await rival_flushes(store, first)
        await state.read([], ask_store=True)
        assert not state.full
        commit(state, size_bytes=60)
        assert state.full
        await state.flush()


async def test_unflushed_values_are_bounded_and_flushed_early(state):
    commit(state, {RECORDS.key("acme", each): b"1" for each in range(10)})
    assert (state.urgent.is_set(), state.full) == (True, False)
    commit(state, {COUNTERS: {}})
    assert state.full
    await state.flush()
    assert (state.dirty.is_set(), state.urgent.is_set(), state.full) == (False, False, False)


async def test_a_change_stays_unflushed_until_a_rivals_flush_has_passed_it(state, store):
    first = commit(state, {COUNTERS: {"ticket": 1}})
    commit(state, {RECORD: b"1"})
    await rival_flushes(store, first)
    await state.read([], ask_store=True)
    assert state.unflushed == {RECORD: b"1"}


@pytest.mark.parametrize("offset", [2, 3, 4, 15], ids=["base", "between", "head", "far ahead"])
async def test_a_store_at_an_event_of_another_history_is_not_read(state, store, offset):
    commit(state)
    await state.flush()
    commit(state)
    commit(state)
    await rival_flushes(store, Checkpoint(offset, "another"))
    with pytest.raises(Stale):
        await state.read([RECORD])
    assert state.stale


@pytest.mark.parametrize(("digest", "stale"), [("digest 1", False), ("another", True)])
async def test_a_store_that_is_ahead_counts_only_if_the_log_leads_there(
    state, store, digest, stale
):
    await rival_flushes(store, Checkpoint(2, digest))
    with pytest.raises(Behind):
        await state.read([RECORD])
    state.pass_over([], [entry_at(1)])
    assert state.stale is stale


@pytest.mark.parametrize("by", ["a commit", "a restart"])
async def test_a_read_that_is_overtaken_gives_and_caches_nothing(state, store, by):
    stored = await store.read(0, [])
    store.before_read = gate = Gate()
    reading = asyncio.create_task(state.read([COUNTERS]))
    await gate.reached.wait()
    store.before_read = nothing
    if by == "a commit":
        commit(state, {COUNTERS: {"ticket": 1}})
    else:
        await state.restart_from(stored)
    gate.opened.set()
    with pytest.raises(Stale):
        await reading


async def test_the_point_known_to_be_durable_never_goes_back(state):
    first, second = commit(state), commit(state)
    state.mark_durable(first)
    assert state.durable == second


async def test_a_stale_state_flushes_nothing(state, store):
    commit(state, {RECORD: b"1"})
    state.invalidate()
    await state.flush()
    assert store.flushes == []


async def test_a_repaired_store_ends_the_trust_in_memory(state, store):
    await store.flush(0, Flush(base=state.base, to=state.base, changes={}, repair=True))
    with pytest.raises(Stale):
        await state.read([RECORD])


async def test_a_reader_neither_flushes_nor_waits_for_a_flush(log, store):
    settings = EngineSettings(max_unflushed_events=1)
    state = State(log, store, 0, settings, lambda: None, read_only=True)
    await state.restart_from(await store.read(0, []))
    commit(state)
    commit(state)
    assert not state.full
    await state.flush()
    assert store.flushes == []


async def test_a_read_from_before_a_flush_is_made_again(state, store, monkeypatch):
    read, gate = store.read, Gate()

    async def slow_answer(*arguments):
        answer = await read(*arguments)
        await gate()
        return answer

    commit(state)
    await state.flush()
    commit(state, {COUNTERS: {"ticket": 1}})
    monkeypatch.setattr(store, "read", slow_answer)
    reading = asyncio.create_task(state.read([RECORD]))
    await gate.reached.wait()
    await state.flush()
    gate.opened.set()
    assert (await reading, state.stale) == ({RECORD: None}, False)


async def test_a_store_ahead_of_a_users_own_log_is_not_trusted(store):
    state = State(None, store, 0, EngineSettings(), lambda: None)
    await state.restart_from(await store.read(0, []))
    await rival_flushes(store, Checkpoint(2))
    with pytest.raises(Stale):
        await state.read([RECORD])


async def test_digests_do_not_pile_up_while_the_store_stays_just_behind(state, store):
    last = commit(state)
    for _ in range(20):
        await rival_flushes(store, last)
        last = commit(state)
        await state.read([], ask_store=True)
    assert list(state._digests) == [state.head.offset]
