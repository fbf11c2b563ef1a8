"""Replay checks every link, and builds on no store that the log has not led to."""

import pytest
from msgspec.structs import replace

from sequencer.engine.actualizer import Actualizer, Page
from sequencer.engine.chain import Chain, link_after, sift
from sequencer.engine.settings import EngineSettings
from sequencer.engine.state import Stale, State
from storage_adapters.events.event import decode_event
from storage_adapters.ports import START, Checkpoint, Flush
from tests.support.chains import chain

ENTRIES = chain(4)


@pytest.mark.parametrize("page_size", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("second", "expected"),
    [
        (chain(1, Checkpoint.after(ENTRIES[0]), writer="other")[0], ("broken_link", 2, 3)),
        (replace(ENTRIES[1], digest="garbled"), ("altered_events", 2, 2)),
    ],
    ids=["of another history", "garbled"],
)
def test_a_wrong_event_is_the_same_flaw_wherever_a_page_ends(second, expected, page_size):
    entries, previous, found = [ENTRIES[0], second, *ENTRIES[2:]], START.digest, []
    for start in range(0, len(entries), page_size):
        page = entries[start : start + page_size]
        events, flaws = sift(page, start + 1, previous)
        found += [(flaw.kind, flaw.first, flaw.last) for flaw in flaws]
        previous = link_after(page, events)
    assert found == [expected]


@pytest.fixture
async def state(log, store):
    log.entries[0] = list(ENTRIES)
    state = State(log, store, 0, EngineSettings(), lambda: None)
    await state.restart_from(await store.read(0, []))
    return state


async def test_replay_stops_where_the_store_proves_to_be_of_another_history(log, store, state):
    await store.flush(0, Flush(base=START, to=Checkpoint(2, "another"), changes={}))
    with pytest.raises(Stale):
        await Actualizer(state, Chain(log, 0)).catch_up()
    assert (state.head.offset, state.unflushed) == (2, {})


async def test_a_store_that_stands_in_a_hole_of_the_log_is_not_trusted(log, store, state):
    async def after_the_hole():
        yield Page([decode_event(ENTRIES[3])], Checkpoint.after(ENTRIES[3]), ENTRIES[3:])

    await store.flush(0, Flush(base=START, to=Checkpoint.after(ENTRIES[1]), changes={}))
    with pytest.raises(Stale):
        await Actualizer(state, Chain(log, 0)).catch_up(after_the_hole())
