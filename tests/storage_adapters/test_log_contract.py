"""What every PLog adapter must do."""

import asyncio
from contextlib import AsyncExitStack

import pytest
from msgspec import Raw

from storage_adapters.errors import InvalidInput, LogMismatch, LogNotFound
from storage_adapters.ports import START, Access, Checkpoint, Options
from storage_adapters.urls import open_log
from tests.support.chains import chain, read_all


@pytest.fixture
async def opened(log_url, name):
    async with AsyncExitStack() as stack:

        async def opened(**options):
            log = await open_log(log_url, Options(**{"name": name, "partitions": 2} | options))
            stack.push_async_callback(log.close)
            return log

        yield opened


@pytest.fixture
async def log(opened):
    return await opened()


@pytest.fixture
async def rival(log, log_url, opened):
    """A second writer on the same log."""
    return log if log_url == "memory://" else await opened()


def contents(entries):
    return [(entry.offset, entry.data, entry.digest) for entry in entries]


async def test_a_new_log_is_empty(log):
    assert (log.partitions, await log.head(0), await read_all(log)) == (2, START, [])


async def test_heads_come_in_the_order_asked_and_show_a_rivals_append(log, rival):
    assert await log.heads([0, 1]) == [START, START]
    head = await rival.append(1, START, chain(3))
    assert await log.heads([1, 0]) == [head, START]
    assert await log.heads([1]) == [head]


async def test_entries_come_back_byte_for_byte(log, rival):
    entries = chain(3, workspace="'\x00\"%s\\ 雪", payload=Raw(b'{"b": 1.50, "a":[ ]}'))
    head = await log.append(0, START, entries)
    stored = await read_all(rival)
    assert contents(stored) == contents(entries)
    assert head == await rival.head(0) == Checkpoint.after(stored[-1])
    assert await read_all(log, partition=1) == []


async def test_a_range_holds_exactly_its_offsets(log, rival):
    head = START
    for _ in range(25):
        head = await log.append(0, head, chain(100, head))
    for first, last in [(1, 1), (150, 150), (99, 1203), (2500, 9000), (2400, None), (2501, None)]:
        found = [entry.offset for entry in await read_all(rival, 0, first, last)]
        assert found == list(range(first, min(last or 2500, 2500) + 1))
    [entry] = await read_all(rival, 0, 2500, position=head.position)
    assert entry.digest == head.digest


async def test_the_second_writer_at_an_offset_loses(log, rival):
    winner = chain(2, writer="a")
    head = await log.append(0, START, winner)
    assert await rival.append(0, START, chain(3, writer="b")) is None
    following = chain(1, head, writer="b")
    assert await rival.append(0, await rival.head(0), following)
    assert contents(await read_all(log)) == contents(winner + following)


async def test_exactly_one_of_two_simultaneous_appends_wins(log, rival):
    head = START
    for _ in range(10):
        outcomes = await asyncio.gather(
            log.append(0, head, chain(2, head, writer="a")),
            rival.append(0, head, chain(2, head, writer="b")),
        )
        [head] = [outcome for outcome in outcomes if outcome]
    assert head == await log.head(0)
    assert len(await read_all(log)) == 20


async def test_the_same_append_again_wins_and_adds_nothing(log, rival):
    entries = chain(2)
    head = await log.append(0, START, entries)
    assert await log.append(0, START, entries) == head
    await rival.append(0, head, chain(1, head))
    assert await log.append(0, START, entries) == head
    assert len(await read_all(log)) == 3


@pytest.mark.parametrize("overwrite", [False, True])
async def test_an_append_that_would_leave_a_hole_is_refused(log, overwrite):
    head = await log.append(0, START, chain(2))
    beyond = Checkpoint(9, head.digest, head.position)
    with pytest.raises(LogMismatch):
        await log.append(0, beyond, chain(1, beyond), overwrite=overwrite)
    assert len(await read_all(log)) == 2


async def test_an_append_after_another_logs_event_is_refused(log):
    head = await log.append(0, START, chain(2))
    foreign = Checkpoint(head.offset, "0" * 64, head.position)
    with pytest.raises(LogMismatch):
        await log.append(0, foreign, chain(1, foreign))
    assert await log.head(0) == head


@pytest.mark.parametrize("order", [[0, 0], [0, 2], [1, 0], [1]])
async def test_duplicate_skipped_and_decreasing_offsets_are_refused(log, order, caplog):
    entries = chain(3)
    with pytest.raises(InvalidInput, match="append refused"):
        await log.append(0, START, [entries[index] for index in order])
    assert await read_all(log) == []
    assert "append refused" in caplog.text


async def test_overwrite_replaces_events_except_on_kafka(log, log_url):
    first, second = chain(1, writer="a"), chain(2, writer="b")
    await log.append(0, START, first)
    won = await log.append(0, START, second, overwrite=True)
    expected = first if log_url.startswith("kafka") else second
    assert contents(await read_all(log)) == contents(expected)
    assert bool(won) == (expected is second)


async def test_the_largest_append_fits(log):
    entries = chain(2, payload=Raw(b'"' + b"x" * 447 * 1024 + b'"'))
    assert await log.append(0, START, entries)
    assert contents(await read_all(log)) == contents(entries)


async def test_a_writer_can_append_in_its_turn(log):
    async with log.turn(0):
        assert await log.append(0, START, chain(1))


async def test_names_do_not_meet(log, opened, name):
    await log.append(0, START, chain(1))
    assert await read_all(await opened(name=f"{name}-other")) == []


@pytest.mark.parametrize("access", [Access.READ, Access.WRITE])
async def test_a_missing_log_is_not_created_unless_asked(opened, access):
    for _ in range(2):
        with pytest.raises(LogNotFound):
            await opened(access=access)


async def test_the_partition_count_is_recorded(log, log_url, opened):
    if log_url == "memory://":
        assert (await opened(partitions=None)).partitions == 1
        return
    assert (await opened(partitions=None, access=Access.READ)).partitions == 2
    with pytest.raises(LogMismatch, match="has 2 partitions, not 3"):
        await opened(partitions=3)


async def test_closing_leaves_no_task_and_can_be_repeated(opened):
    before = asyncio.all_tasks()
    log = await opened()
    await log.append(0, START, chain(1))
    await read_all(log)
    await log.close()
    await log.close()
    assert asyncio.all_tasks() == before
