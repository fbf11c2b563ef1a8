"""Which commands become events, and what those events hold."""

from typing import ClassVar
from unittest.mock import AsyncMock

import pytest

import sequencer
from sequencer.processor.command import Command
from sequencer.processor.operations import Next, Operation
from sequencer.processor.wlog import read_wlog
from storage_adapters.copy_marks import UNFINISHED
from storage_adapters.events.event import MAX_EVENT_BYTES, decode_event
from storage_adapters.ports import START
from tests.faults import HookedStore, connect_to


class Delete(Operation, frozen=True):
    async def run(self, draft):
        draft.write_record(1, None, new=False)


class NoChange(Operation, frozen=True):
    logs_changes_alone: ClassVar[bool] = True

    async def run(self, draft):
        return None


def submit(seq, operation, payload=b"null", **fields):
    return seq._transport.processor.submit(Command("acme", "test", payload, **fields), operation)


async def test_the_format_never_goes_down_within_a_group_or_after_a_restart(log, store):
    async with connect_to(log, store) as seq:
        for answer in [submit(seq, Delete()), submit(seq, Next("ticket"))]:
            await answer
    async with connect_to(log, HookedStore()) as seq:
        await seq.next("acme", "ticket")
    assert [decode_event(entry).format for entry in log.entries[0]] == [2, 2, 2]


async def test_an_event_past_the_limit_uses_no_number(log, store):
    async with connect_to(log, store) as seq:
        with pytest.raises(sequencer.InvalidInput, match="the limit is"):
            await submit(seq, Next("ticket"), b'"%s"' % (b"x" * MAX_EVENT_BYTES))
        assert await seq.next("acme", "ticket") == 1


@pytest.mark.parametrize(
    ("fields", "events"), [({}, 0), ({"key": "k"}, 1), ({"wants_receipt": True}, 1)]
)
async def test_a_command_that_changes_nothing_is_logged_only_for_its_receipt(
    log, store, fields, events
):
    async with connect_to(log, store) as seq:
        await submit(seq, NoChange(), **fields)
    assert len(log.entries[0]) == events


async def test_only_the_step_to_a_first_value_is_marked_as_a_jump(log, store):
    async with connect_to(log, store) as seq:
        for _ in range(2):
            await submit(seq, Next(sequencer.CRECORD_ID))
    assert [decode_event(entry).jumps for entry in log.entries[0]] == [[sequencer.CRECORD_ID], []]


async def test_a_search_of_the_log_gives_no_event_of_another_workspace(log, store):
    async with connect_to(log, store, wlog_index=False) as seq:
        for workspace in "abab":
            await seq.next(workspace, "ticket")
        found = [event.offset async for _, event in read_wlog(seq._transport.processor, "b")]
    assert found == [2, 4]


async def test_a_log_that_a_copy_still_fills_takes_no_event(log, store, monkeypatch):
    monkeypatch.setattr("sequencer.engine.chain.read_copy_mark", AsyncMock(return_value=UNFINISHED))
    async with connect_to(log, store) as seq:
        with pytest.raises(sequencer.LogMismatch, match="copy"):
            await seq.next("acme", "ticket")
    assert log.appends == []


async def test_an_append_without_events_is_refused(log):
    with pytest.raises(sequencer.InvalidInput, match="at least one event"):
        await log.append(0, START, [])
