"""A command that comes again, by its key or from a topic, takes no second number."""

import pytest

import sequencer
from projections.numbers import NUMBERS
from sequencer.processor.command import Command
from sequencer.processor.operations import Next, ReadValues
from storage_adapters.events.event import Origin
from tests.support.faults import connect_to


async def take(seq, **fields):
    command = Command("acme", "next", b'{"sequence":"ticket"}', **fields)
    return int((await seq._transport.processor.submit(command, Next("ticket"))).result)


@pytest.mark.parametrize(("position", "time_ms"), [(5, 100), (4, 100), (5, 99), (4, 99)])
async def test_a_command_that_is_delivered_again_is_not_run(log, store, position, time_ms):
    async with connect_to(log, store) as seq:
        assert await take(seq, origin=Origin(5, 100)) == 1
    async with connect_to(log, store) as seq:
        with pytest.raises(sequencer.errors.AlreadyHandled):
            await take(seq, origin=Origin(position, time_ms))
        assert await take(seq) == 2


@pytest.mark.parametrize(
    "origin", [Origin(6, 100), Origin(0, 101)], ids=["in the same millisecond", "in a new topic"]
)
async def test_a_later_command_is_not_taken_for_an_old_one(log, store, origin):
    async with connect_to(log, store) as seq:
        assert await take(seq, origin=Origin(5, 100)) == 1
        assert await take(seq, origin=origin) == 2


async def test_a_receipt_outlasts_its_deadline_for_a_writer_whose_clock_is_behind(log, store):
    async with connect_to(log, store, clock=lambda: 100) as seq:
        assert await take(seq, key="k", deadline_ms=100_000) == 1
    async with connect_to(log, store, clock=lambda: 399) as seq:
        assert await take(seq) == 2
        with pytest.raises(sequencer.errors.DeadlinePassed):
            await take(seq, key="late", deadline_ms=398_999)
    async with connect_to(log, store, clock=lambda: 100) as seq:
        assert await take(seq, key="k", deadline_ms=100_000) == 1


async def test_a_query_with_an_old_key_reads_anew(log, store):
    async with connect_to(log, store) as seq:
        assert [await take(seq, key="k"), await take(seq)] == [1, 2]
        query = ReadValues([NUMBERS.key("acme")], [])
        await seq._transport.processor.submit(Command("acme", "", b"null", key="k"), query)
        assert query.found[0]["ticket"] == 2
