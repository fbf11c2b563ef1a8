"""The one reader of the log: its policies for damage, and its bounds."""

from contextlib import aclosing

import pytest
from msgspec.structs import replace

import sequencer
from sequencer.engine.chain import Chain
from sequencer.engine.following.feed import Feed
from sequencer.engine.following.follower import BatchQuery
from storage_adapters.events.notes import Resume
from storage_adapters.ports import START, Checkpoint
from tests.support.chains import chain

ENTRIES = chain(4)
AFTER_FIRST = Checkpoint.after(ENTRIES[0])
OF_ANOTHER_HISTORY = chain(1, AFTER_FIRST, writer="other")[0]
GARBLED = replace(ENTRIES[1], digest="garbled")


@pytest.fixture(autouse=True, params=[1, 2, 3, 1000], ids="pages of {}".format)
def filled(request, log, monkeypatch):
    monkeypatch.setattr("storage_adapters.memory.PAGE_ITEMS", request.param)
    log.entries[0] = list(ENTRIES)


async def read(log, after=START, **options):
    """The offsets of the intact events, and the flaws."""
    offsets, flaws = [], []
    async with aclosing(Chain(log, 0).read(after, **options)) as pages:
        async for page in pages:
            assert page.events or not options["strict"]
            offsets += [event.offset for event in page.events]
            flaws += [(flaw.kind, flaw.first, flaw.last) for flaw in page.flaws]
    return offsets, flaws


@pytest.mark.parametrize(
    ("second", "intact", "flaw"),
    [
        (OF_ANOTHER_HISTORY, [1, 2, 3, 4], ("broken_link", 2, 3)),
        (GARBLED, [1, 3, 4], ("altered_events", 2, 2)),
    ],
    ids=["of another history", "garbled"],
)
async def test_a_flaw_is_listed_or_raised_until_a_resume_acknowledges_it(log, second, intact, flaw):
    log.entries[0][1] = second
    assert await read(log, strict=False) == (intact, [flaw])
    with pytest.raises(sequencer.LogDamaged, match="sequencer verify"):
        await read(log, strict=True)
    log.entries[0] += chain(1, await log.head(0), note=Resume("lost", 0, [flaw[1:]]))
    assert (await read(log, strict=True))[0] == [*intact, 5]


async def test_a_read_ends_at_its_last_offset_or_with_the_event_that_fills_its_bytes(log):
    one_event = len(ENTRIES[1].data)
    assert await read(log, AFTER_FIRST, strict=True, last=3) == ([2, 3], [])
    assert await read(log, AFTER_FIRST, strict=True, max_bytes=one_event) == ([2], [])
    assert await read(log, AFTER_FIRST, strict=True, max_bytes=one_event + 1) == ([2, 3], [])


async def test_only_a_linked_read_compares_its_start_with_the_log(log):
    elsewhere = Checkpoint(2, "another")
    assert await read(log, elsewhere, strict=False) == ([2, 3, 4], [("broken_link", 1, 2)])
    assert await read(log, elsewhere, strict=False, linked=False) == ([2, 3, 4], [])
    reader = Chain(log, 0)
    for start, held in ((START, True), (elsewhere, False), (AFTER_FIRST, True)):
        assert [page async for page in reader.read(start, strict=False)]
        assert reader.held_start == held


async def test_a_follower_gets_neither_side_of_a_broken_link(log):
    log.entries[0][1] = OF_ANOTHER_HISTORY
    reply = await Feed(log, 0, 0).read(BatchQuery())
    assert [event.plog_offset for event in reply.batch.events] == [1]


async def test_a_follower_notices_that_its_last_event_has_changed_since_it_was_read(log):
    feed = Feed(log, 0, 0)
    position = (await feed.read(BatchQuery(batch_size=2))).batch.position
    log.entries[0][1] = GARBLED
    with pytest.raises(sequencer.LogMismatch, match="has seen event 2"):
        await feed.read(BatchQuery(position))
