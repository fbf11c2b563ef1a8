"""What a `Sequencer` does when something comes between the steps of its caller."""

import asyncio

import pytest

import sequencer
from tests.support.faults import NEVER_FLUSH, Gate, until


async def test_start_refuses_while_too_much_is_unflushed(own):
    seq = await own.boot(max_unflushed_events=2, **NEVER_FLUSH)
    own.store.before_flush = gate = Gate()
    for _ in range(3):
        await own.issue("ticket")
    assert seq.start("shop", "acme") is None
    gate.opened.set()
    assert await own.issue("ticket") == [4]


async def test_an_event_counts_although_the_store_was_emptied_during_its_transaction(own):
    seq = await own.boot()
    own.store.before_flush = gate = Gate()
    await own.issue("ticket")
    await gate.reached.wait()
    assert (seq.start("shop", "acme"), await seq.next("ticket")) == (2, 2)
    await own.store.clear(0)
    gate.opened.set()
    await until(lambda: own.store.flushes)
    own.write({"ticket": 2})
    seq.flush()
    assert await own.issue("ticket") == [3]


async def test_closing_ends_the_wait_for_readiness(own):
    seq = await own.boot()
    seq.start("shop", "acme")
    own.store.before_read = gate = Gate()
    seq.actualize()
    waiting = asyncio.create_task(seq.wait_ready())
    await gate.reached.wait()
    await seq.close()
    with pytest.raises(sequencer.Closed):
        await waiting


async def test_replay_ignores_the_first_number_past_the_maximum(own):
    own.write({"seat": 7})
    await own.boot()
    assert await own.issue("seat") == [5]


async def test_a_log_that_loses_a_told_but_unflushed_event_stops_the_sequencer(own):
    seq = await own.boot(**NEVER_FLUSH)
    await own.issue("ticket")
    own.log.clear()
    seq.start("shop", "acme")
    seq.actualize()
    with pytest.raises(sequencer.LogMismatch, match="this process has seen event 1"):
        await seq.wait_ready()


async def test_start_refuses_while_too_many_workspaces_are_unflushed(own):
    seq = await own.boot(max_unflushed_values=4, **NEVER_FLUSH)
    own.store.before_flush = gate = Gate()
    for workspace in range(5):
        await own.issue("ticket", workspace=workspace)
    assert seq.start("shop", "acme") is None
    gate.opened.set()
