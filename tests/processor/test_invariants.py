"""The invariants of docs/architecture.md, each under the fault that it is there for."""

import asyncio
import copy

import pytest

import sequencer
from storage_adapters.events.event import Entry, decode_event, digest_of
from storage_adapters.ports import START, Checkpoint
from tests.support.chains import chain
from tests.support.faults import NEVER_FLUSH, Gate, HookedStore, connect_to, failing, nothing, until
from tests.support.shop import app


async def take(seq, count=1, workspace="acme"):
    return [await seq.next(workspace, "ticket") for _ in range(count)]


async def test_nobody_is_told_and_nothing_is_flushed_before_the_append_ends(log, store):
    log.before_append = gate = Gate()
    async with connect_to(log, store) as seq:
        calls = [seq.next("acme", "ticket"), seq.last_value("acme", "ticket")]
        waiting = [asyncio.create_task(call) for call in calls]
        await gate.reached.wait()
        await seq._transport.processor.partition(0).flush()
        assert (await asyncio.wait(waiting, timeout=0.02))[0] == set()
        assert store.flushes == []
        gate.opened.set()
        assert await asyncio.gather(*waiting) == [1, 1]


async def test_replay_needs_no_handler_clock_or_setting(log, store):
    async with connect_to(log, store, app) as seq:
        await seq.execute("acme", "place_order", idempotency_key="k")
        await seq.execute("acme", "insert", {"data": "x"})
    fresh = HookedStore()
    async with connect_to(log, fresh, clock=lambda: 0, wlog_index=False, trust_level=1) as seq:
        assert await seq.last_value("acme", "order") == 1000
    assert fresh.shares == store.shares


async def test_replay_takes_the_maximum_and_ignores_what_is_out_of_range(log, store):
    head = START
    for numbers in [{"ticket": (7, 7)}, {"ticket": (5, 5), sequencer.CRECORD_ID: (9, 9)}]:
        head = await log.append(0, head, chain(1, head, numbers=numbers))
    async with connect_to(log, store) as seq:
        assert await take(seq) == [8]
        assert await seq.last_value("acme", sequencer.CRECORD_ID) is None


async def test_events_form_a_chain_with_a_new_token_after_each_actualization(log, store):
    for _ in range(2):
        async with connect_to(log, store, clock=lambda: 0) as seq:
            await take(seq, 2)
    entries = log.entries[0]
    events = [decode_event(entry) for entry in entries]
    assert [event.previous for event in events] == ["", *(digest_of(e.data) for e in entries[:-1])]
    assert events[0].writer == events[1].writer != events[2].writer


@pytest.mark.parametrize("moment", ["before_append", "after_append"])
async def test_an_unknown_outcome_is_settled_by_sending_the_same_bytes(log, store, moment):
    setattr(log, moment, failing(sequencer.OutcomeUnknown("dropped"), times=2))
    async with connect_to(log, store) as seq:
        assert await take(seq, 2) == [1, 2]
    assert log.appends[0] == log.appends[1] == log.appends[2] != log.appends[3]
    assert len(log.entries[0]) == 2


async def test_past_the_deadline_the_key_gives_the_true_answer(log, store):
    log.after_append = failing(sequencer.OutcomeUnknown("dropped"))
    async with connect_to(log, store, timeout_seconds=0.3) as seq:
        with pytest.raises(sequencer.OutcomeUnknown, match=r"dropped.*same idempotency key"):
            await seq.next("acme", "ticket", idempotency_key="k")
        log.after_append = nothing
        assert await seq.next("acme", "ticket", idempotency_key="k") == 1
        assert await take(seq) == [2]


async def test_a_refusal_after_an_unknown_outcome_is_still_unknown(log, store):
    async def drop_then_refuse():
        log.before_append = failing(sequencer.StorageFull("full"))
        raise sequencer.OutcomeUnknown("dropped")

    log.after_append = drop_then_refuse
    async with connect_to(log, store) as seq:
        with pytest.raises(sequencer.OutcomeUnknown):
            await take(seq)


async def test_a_lost_append_runs_its_commands_again(log, store):
    async with connect_to(log, store) as seq, connect_to(log, HookedStore()) as rival:
        assert await take(seq) + await take(rival) + await take(seq) == [1, 2, 3]
    assert [entries[0].offset for entries in log.appends] == [1, 2, 2, 3]


async def test_a_refusal_is_not_based_on_an_old_view_of_the_log(log, store):
    async with connect_to(log, store, app) as seq, connect_to(log, HookedStore(), app) as rival:
        await take(seq)
        await rival.execute("acme", "insert", {"data": 1, "id": 7})
        assert (await seq.execute("acme", "add", {"id": 7, "amount": 1})).result == 2


@pytest.mark.parametrize("loss", ["emptied", "rolled back"])
@pytest.mark.parametrize(("trust_level", "cache_size"), [(0, 100), (2, 1), (2, 100)])
async def test_a_store_that_loses_data_heals(log, store, loss, trust_level, cache_size):
    async with connect_to(log, store, trust_level=trust_level, cache_size=cache_size) as seq:
        await take(seq)
        await until(lambda: store.offset == 2)
        backup = copy.deepcopy(store.shares[0])
        await take(seq)
        await take(seq, workspace="other")
        await until(lambda: store.offset == 4)
        store.shares.clear()
        if loss == "rolled back":
            store.shares[0] = backup
        assert await take(seq) == [3]
        await until(lambda: store.offset == 5)
    async with connect_to(log, store) as seq:
        assert await take(seq, workspace="other") == [2]


async def test_a_store_that_is_ahead_makes_the_writer_catch_up(log, store):
    async with connect_to(log, store) as seq:
        await take(seq, workspace="other")
        async with connect_to(log, store) as rival:
            await take(rival, 3)
        assert await take(seq) == [4]


@pytest.mark.parametrize("kept", [0, 2, "another"])
async def test_a_log_that_is_not_the_stores_stops_the_partition(log, store, kept):
    async with connect_to(log, store) as seq:
        await take(seq, 3)
    log.entries[0] = chain(5) if kept == "another" else log.entries[0][:kept]
    async with connect_to(log, store) as seq:
        for _ in range(2):
            with pytest.raises(sequencer.LogMismatch, match=r"store at .*event 3.*log at"):
                await take(seq)


async def test_a_log_and_store_that_vanish_together_are_noticed(log, store):
    async with connect_to(log, store) as seq:
        await take(seq, 3)
        await until(lambda: store.offset == 4)
        entries = log.entries.pop(0)
        store.shares.clear()
        for _ in range(2):
            with pytest.raises(sequencer.LogMismatch, match="this process has seen event 3"):
                await take(seq)
        log.entries[0] = entries
        assert await take(seq) == [4]


def with_data(entry, data):
    return Entry(entry.offset, data, digest_of(data))


@pytest.mark.parametrize(
    ("damage", "error", "message"),
    [
        (lambda e: [e[0], e[2]], sequencer.LogDamaged, "2 to 2 are missing"),
        (lambda e: [e[0], with_data(e[1], b"\xff")], sequencer.LogDamaged, "cannot be decoded"),
        (
            lambda e: [e[0], Entry(2, e[1].data + b" ", e[1].digest)],
            sequencer.LogDamaged,
            "altered",
        ),
        (lambda e: [e[0], *chain(1, Checkpoint(2, "x"))], sequencer.LogDamaged, "does not follow"),
        (lambda e: chain(1, format=4), sequencer.NewerFormat, "format version 4"),
        (lambda e: [with_data(e[0], b'{"format":9}')], sequencer.NewerFormat, "upgrade"),
    ],
)
async def test_a_damaged_log_gives_no_number(log, store, damage, error, message):
    log.entries[0] = damage(chain(3))
    async with connect_to(log, store) as seq:
        with pytest.raises(error, match=message):
            await take(seq)
    assert log.appends == []


async def test_a_store_of_another_partition_count_is_refused(tmp_path):
    store = f"sqlite:///{tmp_path}/store.db"
    async with sequencer.connect(f"sqlite:///{tmp_path}/a.db", store, partitions=2):
        pass
    with pytest.raises(sequencer.LogMismatch, match=r"2 partitions.*has 1"):
        async with sequencer.connect(f"sqlite:///{tmp_path}/b.db", store):
            pass


async def test_one_hot_counter_does_not_grow_the_replay(log, store):
    settings = {"max_unflushed_events": 10, "wlog_index": False, **NEVER_FLUSH}
    async with connect_to(log, store, **settings) as seq:
        await take(seq, 500)
        store.before_flush = failing(OSError("crashed"))
    log.entries_read = 0
    async with connect_to(log, store, **settings | {"max_unflushed_events": 99}) as seq:
        assert await take(seq) == [501]
    assert log.entries_read <= 13


async def test_a_full_queue_is_busy_and_uses_no_number(log, store):
    async with connect_to(log, store, max_queued_commands=3) as seq:
        *numbers, refused = await asyncio.gather(
            *(seq.next("acme", "ticket") for _ in range(4)), return_exceptions=True
        )
        assert (type(refused), refused.retry_after_seconds) == (sequencer.Busy, 1)
        assert numbers + await take(seq) == [1, 2, 3, 4]


@pytest.mark.parametrize("hook", ["before_read", "before_flush", "before_append"])
async def test_callers_outlast_a_short_fault_and_get_busy_in_a_long_one(log, store, hook):
    broken = log if hook == "before_append" else store
    async with connect_to(log, store, max_unflushed_events=1, timeout_seconds=0.3) as seq:
        setattr(broken, hook, short := failing(sequencer.Unavailable("away"), times=2))
        told = await take(seq, 3)
        assert short.fired == 2
        setattr(broken, hook, failing(sequencer.Unavailable("gone")))
        with pytest.raises(sequencer.Busy, match=r"gone.*retry in"):
            for _ in range(5):
                told += await take(seq)
        setattr(broken, hook, nothing)
        assert told + await take(seq) == list(range(1, len(told) + 2))


async def test_a_caller_told_busy_inside_a_group_uses_no_number(log, store):
    async with connect_to(log, store, timeout_seconds=0.3) as seq:
        await take(seq)
        store.before_read = gate = Gate()
        with pytest.raises(sequencer.Busy):
            await seq.next("acme", "ticket", idempotency_key="needs a read")
        gate.opened.set()
        assert await take(seq) == [2]


async def test_busy_says_how_much_is_left_to_replay(log, store):
    log.entries[0] = chain(2500)
    store.before_read = Gate()
    async with connect_to(log, store, timeout_seconds=0.05) as seq:
        with pytest.raises(sequencer.Busy, match=r"replaying \(2,500 events left\)"):
            await take(seq)
