"""A task that outlives its handler is refused: what it changed would be in no event."""

import asyncio

import pytest

import sequencer
from sequencer.processor.draft import current_draft
from storage_adapters.events.document_changes import Close
from tests.support.faults import Gate, connect_to, nothing


async def test_an_update_that_waits_for_the_store_past_its_handler_is_refused(log, store):
    app, gate, late = sequencer.App(), Gate(), []

    @app.command("insert")
    async def insert(tx, payload):
        await tx.insert("old", record_id=7)

    @app.command("forget_to_wait")
    async def forget_to_wait(tx, payload):
        store.before_read = gate
        late.append(asyncio.create_task(tx.update(7, "new")))
        await gate.reached.wait()
        store.before_read = nothing

    async def let_the_read_end():
        gate.opened.set()
        await asyncio.wait(late)

    async with connect_to(log, store, app) as seq:
        await seq.execute("acme", "insert")
    log.before_append = let_the_read_end
    async with connect_to(log, store, app) as seq:
        await seq.execute("acme", "forget_to_wait")
        with pytest.raises(sequencer.UsageError, match="has ended"):
            await late[0]
        assert await seq.read_record("acme", 7) == "old"


async def test_a_document_change_after_the_handler_is_refused(log, store):
    app, drafts = sequencer.App(), []

    @app.command("keep")
    async def keep(tx, payload):
        drafts.append(current_draft.get())

    async with connect_to(log, store, app) as seq:
        await seq.execute("acme", "keep")
    with pytest.raises(sequencer.UsageError, match="has ended"):
        drafts[0].change(Close("invoice", ""))
