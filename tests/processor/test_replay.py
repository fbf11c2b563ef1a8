"""Replay builds on no store that the log has not led to."""

import pytest

from sequencer.engine.actualizer import Actualizer, Page
from sequencer.engine.chain import Chain
from sequencer.engine.settings import EngineSettings
from sequencer.engine.state import Stale, State
from storage_adapters.events.event import decode_event
from storage_adapters.ports import START, Checkpoint, Flush
from tests.support.chains import chain

ENTRIES = chain(4)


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
