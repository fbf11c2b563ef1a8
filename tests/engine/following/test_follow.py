"""`follow` on the log and through a server, over memory adapters that a test can disturb."""

import asyncio
from contextlib import aclosing

import pytest

import sequencer
from sequencer.routing import partition_of
from tests.support import shop
from tests.support.faults import Gate, HookedLog, HookedStore, connect_to, failing, until

#: One workspace in each of three partitions.
WORKSPACES = [next(w for w in "abcdefgh" if partition_of(w, 3) == at) for at in range(3)]
DIGEST = "a" * 64


@pytest.fixture
def log():
    return HookedLog(3)


@pytest.fixture
async def seq(log, store, reach):
    settings = {"follow_interval_seconds": 0.001}
    async with reach(connect_to(log, store, shop.app, **settings)) as seq:
        yield seq


async def take(seq, count, workspaces=WORKSPACES):
    await asyncio.gather(*(seq.next(w, "ticket") for _ in range(count) for w in workspaces))


async def batches_of(seq, after=None, **options):
    return [batch async for batch in seq.follow(after, wait=False, **options)]


def seen(batches):
    return [(event.workspace, event.result) for batch in batches for event in batch.events]


async def test_every_event_comes_once_and_in_order_from_any_position(seq):
    assert await batches_of(seq) == []
    await take(seq, 7)
    batches = await batches_of(seq, batch_size=4)
    assert [len(batch.events) for batch in batches] == [4, 4, 4, 4, 4, 1]
    assert [batch.lag for batch in batches] == [17, 13, 9, 5, 1, 0]
    for workspace in WORKSPACES:
        assert [n for w, n in seen(batches) if w == workspace] == list(range(1, 8))
    for index, batch in enumerate(batches, 1):
        rest = await batches_of(seq, batch.position)
        assert sorted(seen(rest)) == sorted(seen(batches[index:]))


async def test_an_event_is_the_one_that_the_wlog_shows(seq):
    await seq.execute("a", "insert", {"data": {"big": 2**70, "text": "雪", "half": 0.5}}, actor="x")
    await seq.documents.define("a", "invoice", format="INV-{0000}")
    await seq.documents.issue("a", "invoice", object_ref=("invoice", 1))
    [batch] = await batches_of(seq)
    assert batch.events == [event async for event in seq.read_wlog("a")]


async def test_a_waiting_follower_gets_new_events_of_any_partition(seq):
    async with aclosing(seq.follow()) as batches:
        for workspace in WORKSPACES:
            coming = asyncio.ensure_future(anext(batches))
            await seq.next(workspace, "ticket")
            assert seen([await coming]) == [(workspace, 1)]


async def test_filters_leave_events_out_and_the_position_still_moves(seq):
    await take(seq, 2)
    [batch] = await batches_of(seq, commands=["place_order"])
    assert batch.events == [] == await batches_of(seq, batch.position)
    await seq.execute("a", "place_order")
    [batch] = await batches_of(seq, commands=["place_order"])
    assert [event.command for event in batch.events] == ["place_order"]
    [batch] = await batches_of(seq, partitions=[1], commands=["next"])
    assert seen([batch]) == [(WORKSPACES[1], 1), (WORKSPACES[1], 2)]
    others = await batches_of(seq, batch.position, commands=["next"])
    assert {workspace for workspace, _ in seen(others)} == {WORKSPACES[0], WORKSPACES[2]}


async def test_partitions_take_turns_even_if_the_follower_restarts_after_each_batch(seq):
    await take(seq, 10)
    position, served = None, []
    for _ in range(6):
        async with aclosing(seq.follow(position, batch_size=2)) as batches:
            batch = await anext(batches)
        position = batch.position
        served.append(batch.events[0].partition)
    assert served == [0, 1, 2, 0, 1, 2]


async def test_without_waiting_it_ends_although_writers_keep_ahead(seq):
    await take(seq, 2)
    count = 0
    async for batch in seq.follow(wait=False, batch_size=2):
        count += len(batch.events)
        await take(seq, 2)
        assert count <= 6


async def test_a_batch_is_bounded_by_bytes(seq):
    for _ in range(30):
        await seq.execute("a", "insert", {"data": "x" * 100_000})
    assert [len(batch.events) for batch in await batches_of(seq)] == [21, 9]


async def test_what_is_not_durable_is_held_back_and_forgotten_if_it_is_lost(seq, log):
    await take(seq, 2, WORKSPACES[:1])
    log.before_vouching = gate = Gate()
    following = asyncio.ensure_future(batches_of(seq))
    await gate.reached.wait()
    del log.entries[0][1]
    gate.opened.set()
    assert seen(await following) == [(WORKSPACES[0], 1)]


async def test_an_outage_is_waited_out_and_a_long_one_is_raised(log, store):
    async with connect_to(log, store, timeout_seconds=0.15) as seq:
        await take(seq, 1)
        log.before_vouching = failing(sequencer.Unavailable("down"), times=1)
        assert len(seen(await batches_of(seq))) == 3
        log.before_vouching = failing(sequencer.Unavailable("down"))
        with pytest.raises(sequencer.Unavailable, match="down"):
            await batches_of(seq)


@pytest.mark.parametrize("events_there", [0, 2, 5])
async def test_a_position_from_another_log_gives_no_event(seq, events_there):
    async with sequencer.connect("memory://", partitions=3) as other:
        await take(other, 2, WORKSPACES[2:])
        [batch] = await batches_of(other)
    await take(seq, 5, WORKSPACES[:1])
    await take(seq, events_there, WORKSPACES[2:])
    with pytest.raises(sequencer.LogMismatch, match="seen event 2 with digest"):
        await anext(seq.follow(batch.position, batch_size=1))


@pytest.mark.parametrize("written_since", [0, 1, 4])
async def test_a_running_follower_notices_that_the_log_went_back(seq, log, written_since):
    await take(seq, 3, WORKSPACES[:1])
    async with aclosing(seq.follow()) as batches:
        await anext(batches)
        del log.entries[0][2:]
        async with connect_to(log, HookedStore()) as restored:
            await take(restored, written_since, WORKSPACES[:1])
        with pytest.raises(sequencer.LogMismatch, match="seen event 3"):
            await anext(batches)


async def test_idle_followers_share_one_poll_and_read_no_event(log, store, monkeypatch):
    polls, heads = [], log.heads

    async def counted(partitions):
        polls.append(asyncio.get_running_loop().time())
        return await heads(partitions)

    monkeypatch.setattr(log, "heads", counted)
    async with connect_to(log, store, follow_interval_seconds=0.01) as seq:
        await take(seq, 1)
        [batch] = await batches_of(seq)
        log.entries_read = 0
        polls.clear()
        waiting = [asyncio.ensure_future(anext(seq.follow(batch.position))) for _ in range(20)]
        await until(lambda: len(polls) >= 6)
    assert polls[5] - polls[0] > 0.04
    assert log.entries_read == 0
    outcomes = await asyncio.gather(*waiting, return_exceptions=True)
    assert {type(outcome) for outcome in outcomes} == {sequencer.Closed}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"after": 7}, "not int"),
        ({"after": ""}, "is not one"),
        ({"after": f"v1/3/0:1:{DIGEST}/"}, "cut short"),
        ({"after": f"v1/3/3:1:{DIGEST}/end"}, "altered"),
        ({"after": f"v1/3/0:1:{DIGEST}/0:2:{DIGEST}/end"}, "altered"),
        ({"partitions": 1}, "must be a list"),
        ({"partitions": [3]}, "from 0 to 2"),
        ({"partitions": []}, "is empty"),
        ({"commands": "sell"}, r"such as \['sell'\]"),
        ({"batch_size": 0}, "batch size"),
    ],
)
async def test_wrong_arguments_are_named(seq, options, cause):
    with pytest.raises(sequencer.InvalidInput, match=cause):
        await batches_of(seq, **options)


async def test_a_stored_position_keeps_its_meaning_and_a_newer_one_is_refused(seq, log):
    await take(seq, 2, WORKSPACES[1:2])
    [batch] = await batches_of(seq, f"v1/3/1:1:{log.entries[1][0].digest}/end\r\n")
    assert batch.position == f"v1/3/1:2:{log.entries[1][1].digest}/end"
    assert seen([batch]) == [(WORKSPACES[1], 2)]
    with pytest.raises(sequencer.NewerFormat, match="the position"):
        await batches_of(seq, "v2/whatever")
