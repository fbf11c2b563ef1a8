"""A partition's memory beside other writers, who append to its log and flush to its store."""

import asyncio
from collections import defaultdict
from contextlib import asynccontextmanager
from datetime import date
from itertools import product
from typing import get_args

import pytest
from msgspec import Raw

import sequencer
from projections import fold
from sequencer.engine.settings import EngineSettings
from sequencer.engine.state import Behind, Stale, State
from storage_adapters.events import document_changes as documents
from storage_adapters.events.event import Event, IdempotencyKey, Origin, RecordChange
from storage_adapters.events.notes import Restore, Resume
from storage_adapters.ports import START, STORE_FORMAT, Checkpoint, Flush, Snapshot
from tests.support.chains import chain
from tests.support.faults import NEVER_FLUSH, connect_to

ENTRIES = chain(30)
KEY = "w4:acme/1"


def after(count):
    return Checkpoint.after(ENTRIES[count - 1])


def stand_at(store, checkpoint, generation=0):
    store.shares[0].mark = Snapshot(checkpoint, generation)


@pytest.fixture
async def state(log, store):
    """A state whose base is after one event, and whose head is after three."""
    log.entries[0] = list(ENTRIES)
    state = State(log, store, 0, EngineSettings(max_unflushed_events=10), lambda: None)
    stand_at(store, after(1))
    await state.restart_from(Snapshot(after(1)))
    state.commit({}, after(3), ENTRIES[1:3])
    return state


@pytest.mark.parametrize(
    ("checkpoint", "generation"),
    [
        pytest.param(after(1), 1, id="rebuilt"),
        pytest.param(START, 0, id="gone back"),
        pytest.param(Checkpoint(2, "other"), 0, id="another history at the base"),
        pytest.param(Checkpoint(3, "other"), 0, id="another history before the head"),
        pytest.param(after(14), 0, id="far ahead"),
    ],
)
async def test_a_store_that_does_not_fit_is_not_read(state, store, checkpoint, generation):
    stand_at(store, checkpoint, generation)
    with pytest.raises(Stale):
        await state.read([KEY])
    assert state.stale


async def test_a_read_that_a_flush_has_overtaken_is_repeated(state, store):
    read = store.read

    async def overtaken(partition, keys):
        store.read = read
        old = await read(partition, keys)
        await store.flush(0, Flush(base=after(1), to=after(2), changes={}))
        await state.flush()
        return old

    store.read = overtaken
    assert await state.read([KEY]) == {KEY: None}
    assert (len(store.reads), state.base, state.stale) == (2, after(3), False)


async def test_a_read_that_a_commit_has_overtaken_caches_nothing(state, store):
    async def commit():
        state.commit({KEY: 4}, after(4), ENTRIES[3:4])

    store.before_read = commit
    with pytest.raises(Stale):
        await state.read([KEY], keep_absent=True)
    assert KEY not in state.cache


async def test_a_key_is_no_longer_known_as_absent_once_it_is_committed(state):
    await state.read([KEY], keep_absent=True)
    state.commit({KEY: 4}, after(4), ENTRIES[3:4])
    await state.flush()
    assert await state.read([KEY]) == {KEY: 4}


@pytest.mark.parametrize("digest", [after(5).digest, "other"], ids=["ours", "another history"])
async def test_a_store_ahead_is_read_only_once_the_log_has_led_to_it(state, store, digest):
    await state.read([KEY], keep_absent=True)
    stand_at(store, Checkpoint(6, digest))
    store.shares[0].values[KEY] = b"5"
    for entry in ENTRIES[3:5]:
        with pytest.raises(Behind):
            await state.read([], ask_store=True)
        state.pass_over([KEY], [entry])
    assert state.stale == (digest == "other")
    assert await state.read([KEY]) == {KEY: 5}


async def test_a_store_that_moves_again_before_its_checkpoint_is_proved_is_not_trusted(
    state, store
):
    state.shared = True
    stand_at(store, Checkpoint(6, "other"))
    assert await state.another_flushes()
    stand_at(store, after(7))
    with pytest.raises(Stale):
        await state.another_flushes()


def events_of_every_kind():
    day = date(2026, 3, 1)
    changes = [
        documents.Define("invoice", documents.Definition("{0}", reset=reset), "tenant")
        for reset in ("never", "yearly")
    ]
    changes += [documents.Import("invoice", "", 9, day, "moved"), documents.Close("invoice", "")]
    details = [
        {},
        {"counter": 12, "reusable": True, "per_period": True, "object_ref": ("order", "1")},
        {"reservation": "r", "expires_ms": 5, "claims_table": "claims"},
    ]
    number = {"period": "", "counter": 1, "value": "1", "day": day, "issued_ms": 0}
    for kind, fields in product(get_args(documents.AnyNumberChange), details):
        changes.append(kind("invoice", **number | fields))
    assert {type(change) for change in changes} == set(get_args(documents.DocumentChange))
    parts = [{"documents": [change]} for change in changes] + [
        {"numbers": {"ticket": (1, 1)}},
        {"numbers": {"ticket": (7, 9)}, "wlog_index": False, "format": 2},
        {"records": [RecordChange(1, Raw(b"1"), new=True)]},
        {"records": [RecordChange(1, Raw(b"null"), deleted=True)]},
        {"key": IdempotencyKey("k", "", 5), "origin": Origin(1, 1)},
        {"note": Resume("lost", 1)},
        {"note": Restore(STORE_FORMAT, {"n4:acme/": Raw(b'{"ticket":8}')}, [KEY])},
    ]
    common = {"format": 1, "offset": 1, "previous": "", "writer": "", "time_ms": 0}
    common |= {"workspace": "acme", "wlog_offset": 1, "command": ""}
    return [Event(**common | part) for part in parts]


def test_which_keys_an_event_changes_does_not_depend_on_stored_values():
    """`State.pass_over` relies on it."""

    def changes_of(events, before):
        changes = {}
        for event in events:
            fold.apply(event, defaultdict(lambda: None, before), changes)
        return changes

    events = events_of_every_kind()
    for history in product(events, repeat=2):
        stored = changes_of(history, {})
        for event in events:
            assert changes_of([event], stored).keys() == changes_of([event], {}).keys(), event


@pytest.fixture
async def rivals(log, store):
    """Two writers, of which the first takes turns by now."""
    async with connect_to(log, store, **NEVER_FLUSH) as seq, connect_to(log, store) as rival:
        for writer in (seq, rival, seq):
            await writer.next("acme", "ticket")
        yield seq, rival


async def test_a_turn_does_not_wait_for_the_store(log, store, rivals):
    seq, _ = rivals
    reads_in_turns = []

    @asynccontextmanager
    async def turn(*args):
        before = len(store.reads)
        yield None
        reads_in_turns.extend(keys for keys in store.reads[before:] if keys)

    log.turn = turn
    assert await seq.next("bolt", "ticket", idempotency_key="k") == 1
    assert reads_in_turns == []


async def test_a_wlog_entry_that_exists_is_refused_in_a_turn_too(store, rivals):
    seq, _ = rivals
    store.shares[0].values["w4:bolt/1"] = b"1"
    with pytest.raises(sequencer.TrustViolation):
        await seq.next("bolt", "ticket")


async def test_a_query_that_came_after_a_turns_tail_was_read_is_not_answered_from_it(log, rivals):
    seq, rival = rivals
    turn, late = log.turn, []

    @asynccontextmanager
    async def with_an_old_tail(partition, first, get_ready):
        log.turn = turn
        tail = log.entries[0][first - 1 :]
        assert await rival.next("acme", "ticket") == 5
        late.append(asyncio.create_task(seq.last_value("acme", "ticket")))
        await asyncio.sleep(0)
        yield tail

    await seq.next("acme", "ticket", idempotency_key="k")
    log.turn = with_an_old_tail
    assert await seq.next("acme", "ticket", idempotency_key="k") == 4
    assert await late[0] == 5
