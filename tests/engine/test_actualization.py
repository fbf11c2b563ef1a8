import asyncio
import random

import pytest

import sequencer
from sequencer import CRECORD_ID, ORECORD_ID, EventNumbers
from tests.support.faults import NEVER_FLUSH, Gate, failing, nothing, until

LIMIT = 5


@pytest.mark.parametrize("length", range(10 * LIMIT + 1))
async def test_recovery_at_every_log_length_replays_only_the_tail(own, length):
    limits = {"max_unflushed_values": LIMIT, "max_unflushed_events": LIMIT, **NEVER_FLUSH}
    await own.boot(**limits)
    for index in range(length):
        await own.issue("ticket", workspace=index % 7)
    await own.crash()
    own.events_read = 0
    await own.boot(**limits)
    assert own.events_read <= LIMIT + 2
    for workspace in range(7):
        expected = len(range(workspace, length, 7)) + 1
        assert await own.issue("ticket", workspace=workspace) == [expected]


async def test_a_hundred_random_cycles_of_flush_or_actualize(own):
    seq, choose = await own.boot(), random.Random(7)
    last, endings = 0, set()
    for _ in range(100):
        await seq.wait_ready()
        assert (seq.start("shop", "acme"), await seq.next("ticket")) == (last + 1, last + 1)
        written, ending = choose.choice(
            [(True, "flush"), (True, "actualize"), (False, "actualize")]
        )
        if written:
            last += 1
            own.write({"ticket": last})
        getattr(seq, ending)()
        endings.add((written, ending))
    assert len(endings) == 3


async def test_replay_takes_the_maximum_within_and_across_events(own):
    own.write([("ticket", 7), ("ticket", 6)])
    own.write({"ticket": 5})
    await own.boot()
    await own.sequencer.close()
    own.write({"ticket": 3})
    await own.boot()
    assert await own.issue("ticket") == [8]


async def test_replay_ignores_numbers_outside_the_range(own):
    own.write([(CRECORD_ID, 65536), (ORECORD_ID, 322685000131072), ("seat", 99), ("seat", 5)])
    await own.boot()
    assert await own.issue(CRECORD_ID, ORECORD_ID, "seat") == [322685000131072, 322680000131072, 6]


async def test_a_long_replay_flushes_as_it_goes(own):
    for workspace in range(5000):
        own.write({"ticket": 1}, workspace)
    await own.boot(max_unflushed_values=100, cache_size=10)
    assert max(len(flush.changes) for flush in own.store.flushes) <= 1100
    assert await own.issue("ticket", workspace=0) == [2]


async def test_a_failing_store_stops_start_and_then_recovers(own):
    seq = await own.boot(max_unflushed_values=LIMIT, timeout_seconds=0.2)
    own.store.before_flush = fault = failing(OSError("store on fire"))
    for workspace in range(LIMIT + 1):
        await own.issue("ticket", workspace=workspace)
    await until(lambda: fault.fired > 3)
    assert seq.start("shop", "acme") is None
    with pytest.raises(sequencer.Busy, match="store on fire"):
        await seq.wait_ready()
    own.store.before_flush = nothing
    await until(lambda: own.store.offset == LIMIT + 2)
    assert await own.issue("ticket", workspace=0) == [2]


@pytest.mark.parametrize("fault", [lambda: failing(OSError("for good")), Gate])
async def test_closing_over_a_dead_store_leaves_no_task(own, fault):
    before = asyncio.all_tasks()
    seq = await own.boot()
    own.store.before_flush = fault()
    await own.issue("ticket")
    await asyncio.gather(seq.close(), seq.close())
    await seq.close()
    assert asyncio.all_tasks() == before
    with pytest.raises(sequencer.Closed):
        seq.start("shop", "acme")


async def test_a_store_that_was_emptied_heals_inside_the_transaction(own):
    await own.boot(cache_size=1)
    for workspace in "ab":
        await own.issue("ticket", workspace=workspace)
    await until(lambda: own.store.offset == 3)
    own.store.shares.clear()
    assert await own.issue("ticket", workspace="a") == [2]


async def test_next_outlasts_a_store_that_is_away_for_a_moment(own):
    await own.boot()
    own.store.before_read = fault = failing(sequencer.Unavailable("away"), times=3)
    assert (await own.issue("ticket"), fault.fired) == ([1], 3)


async def test_a_reader_that_fails_is_tried_again(own):
    fault, read = failing(OSError("log away"), times=2), own.read

    async def flaky(offset):
        await fault()
        async for event in read(offset):
            yield event

    own.write({"ticket": 4})
    own.read = flaky
    await own.boot()
    assert (await own.issue("ticket"), fault.fired) == ([5], 2)


async def test_a_log_shorter_than_the_checkpoint_stops_the_sequencer(own):
    await own.boot()
    await own.issue("ticket")
    await own.sequencer.close()
    own.log.clear()
    with pytest.raises(sequencer.LogMismatch, match="has seen event 1"):
        await own.boot()
    with pytest.raises(sequencer.LogMismatch):
        own.sequencer.start("shop", "acme")


async def test_a_reader_that_skips_an_event_stops_the_sequencer(own):
    own.log = [EventNumbers(1, "shop", "acme"), EventNumbers(3, "shop", "acme")]
    with pytest.raises(sequencer.LogDamaged, match="event 3 where 2 belongs"):
        await own.boot()


async def test_a_first_value_that_is_raised_and_lowered_again_repeats_nothing(own):
    own.write({"ticket": 5})
    await own.boot({"shop": {"ticket": 1000}})
    await own.sequencer.close()
    await own.boot({"shop": {"ticket": 1}})
    assert await own.issue("ticket") == [6]
