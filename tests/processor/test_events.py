"""Which commands become events, and what those events hold."""

from typing import ClassVar
from unittest.mock import AsyncMock

import pytest

import sequencer
from sequencer.engine.chain import Chain
from sequencer.processor.command import Command
from sequencer.processor.operations import Next, Operation
from sequencer.processor.wlog import read_wlog
from storage_adapters.copy_marks import UNFINISHED
from storage_adapters.events.event import MAX_EVENT_BYTES, decode_event
from storage_adapters.ports import START, Checkpoint
from tests.support.chains import chain
from tests.support.faults import HookedStore, connect_to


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
        await seq.next("acme", "ticket")
    async with connect_to(log, HookedStore()) as seq:
        await seq.next("acme", "ticket")
    assert [decode_event(entry).format for entry in log.entries[0]] == [2, 2, 2, 2]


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


class Run(Operation, frozen=True):
    work: object

    async def run(self, draft):
        return self.work(draft)


async def test_an_event_holds_the_first_and_last_number_that_it_took(log, store):
    async with connect_to(log, store) as seq:
        await submit(seq, Run(lambda draft: [draft.take(None, "ticket") for _ in range(3)]))
    assert decode_event(log.entries[0][0]).numbers == {"ticket": (1, 3)}


async def test_records_past_the_limit_are_refused_as_they_are_written(log, store):
    def write(draft):
        for record in range(3):
            draft.write_record(record, b"1" * (MAX_EVENT_BYTES // 2), new=True)

    async with connect_to(log, store) as seq:
        with pytest.raises(sequencer.InvalidInput, match="records take more"):
            await submit(seq, Run(write))


async def test_a_full_workspace_refuses_only_new_sequences(log, store, monkeypatch):
    monkeypatch.setattr("sequencer.processor.draft.MAX_SEQUENCES", 2)
    async with connect_to(log, store) as seq:
        assert [await seq.next("acme", name) for name in "aba"] == [1, 1, 2]
        with pytest.raises(sequencer.InvalidInput, match="at most 2 sequences"):
            await seq.next("acme", "c")


async def test_a_chain_holds_a_checkpoint_only_with_its_digest(log):
    head = await log.append(0, START, chain(2))
    points = [head, Checkpoint(head.offset, "another")]
    assert [await Chain(log, 0).holds(point) for point in points] == [True, False]
