"""The queue in which the writers of one SQLite file wait."""

import asyncio
import errno
import os
import shutil
import subprocess
import sys
from contextlib import AsyncExitStack

import pytest

from storage_adapters.ports import START, Options
from storage_adapters.sqlite import turns, waiting_line
from storage_adapters.urls import open_log
from tests.support.chains import chain
from tests.support.faults import until

HOLD_THE_TURN = """
import asyncio, sys
from storage_adapters.ports import Options
from storage_adapters.urls import open_log
async def main():
    async with (await open_log(sys.argv[1], Options())).turn(0):
        print(flush=True)
        await asyncio.Event().wait()
asyncio.run(main())"""


@pytest.fixture
async def logs(embedded, monkeypatch):
    monkeypatch.setattr(turns, "_LOOK_SECONDS", 0)
    async with AsyncExitStack() as stack:
        opened = [await open_log(embedded.log, Options(partitions=2)) for _ in range(4)]
        for log in opened:
            stack.push_async_callback(log.close)
        yield opened


@pytest.fixture
def nobody_is_struck_off(monkeypatch):
    monkeypatch.setattr(waiting_line, "_LOOK_SECONDS", 600)


async def test_turns_come_in_order_and_the_next_writer_gets_ready(logs, nobody_is_struck_off):
    seen = []

    async def write(index):
        async def get_ready():
            seen.append(f"ready {index}")

        async with logs[index].turn(0, get_ready=get_ready):
            seen.append(f"turn {index}")
            await until(lambda: f"ready {index + 1}" in seen or index == 3)

    async with asyncio.timeout(30):
        await asyncio.gather(*map(write, range(4)))
    assert seen == ["turn 0", "ready 1", "turn 1", "ready 2", "turn 2", "ready 3", "turn 3"]


async def test_an_append_gives_way_on_its_partition_until_the_holder_has_appended(logs):
    async with logs[0].turn(0):
        assert await logs[1].append(0, START, chain(1, writer="b")) is None
        assert await logs[1].append(1, START, chain(1))
        head = await logs[0].append(0, START, chain(1))
        assert await logs[1].append(0, head, chain(1, head))


async def test_a_cancelled_waiter_leaves_the_queue(logs, nobody_is_struck_off):
    async def wait(log):
        async with log.turn(0):
            pass

    async with asyncio.timeout(30):
        async with logs[0].turn(0):
            impatient, patient = (asyncio.create_task(wait(log)) for log in logs[1:3])
            await asyncio.sleep(0)
            impatient.cancel()
        await patient
    assert await logs[3].append(0, START, chain(1))


async def test_a_killed_holder_is_struck_off_without_waiting_out_its_turn(
    embedded, logs, monkeypatch
):
    monkeypatch.setattr(waiting_line, "MAX_TURN_SECONDS", 600)
    command = [sys.executable, "-c", HOLD_THE_TURN, embedded.log]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as holder:
        try:
            holder.stdout.readline()
            assert await logs[0].append(0, START, chain(1)) is None
        finally:
            holder.kill()
    async with asyncio.timeout(30), logs[0].turn(0):
        head = await logs[0].append(0, START, chain(1))
    assert await logs[1].append(0, head, chain(1, head))


async def test_a_frozen_holder_is_struck_off_and_loses_its_append(logs, monkeypatch):
    monkeypatch.setattr(waiting_line, "MAX_TURN_SECONDS", 0.1)
    async with asyncio.timeout(30), logs[0].turn(0):
        async with logs[1].turn(0):
            assert await logs[1].append(0, START, chain(1))
        assert await logs[0].append(0, START, chain(1, writer="b")) is None


async def test_a_second_turn_of_one_writer_does_not_end_its_first(logs):
    async with logs[0].turn(0):
        async with logs[0].turn(0):
            pass
        assert await logs[1].append(0, START, chain(1)) is None


async def test_a_forked_child_does_not_end_its_parents_turn(logs, monkeypatch):
    async with logs[0].turn(0):
        with monkeypatch.context() as child:
            child.setattr(os, "getpid", lambda: -1)
            logs[0]._turns.end(0)
        assert await logs[1].append(0, START, chain(1)) is None


async def test_writers_meet_again_after_their_folder_is_deleted(logs, tmp_path):
    for log in logs[:2]:
        async with log.turn(0):
            pass
    shutil.rmtree(tmp_path / "numbers.db-turns")
    async with logs[0].turn(0):
        assert await logs[2].append(0, START, chain(1)) is None


async def test_writers_go_on_where_there_can_be_no_queue(logs, tmp_path):
    (tmp_path / "numbers.db-turns").touch()
    async with logs[0].turn(0):
        assert await logs[0].append(0, START, chain(1))


@pytest.mark.parametrize("full_from", ["before the wait", "the middle of the wait"])
async def test_a_ticket_that_a_full_disk_leaves_behind_holds_nobody_up(
    logs, monkeypatch, full_from
):
    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    async def write():
        async with logs[1].turn(0):
            return await logs[1].append(0, START, chain(1))

    monkeypatch.setattr(waiting_line, "MAX_TURN_SECONDS", 0.1)
    async with logs[0].turn(0):
        writing = asyncio.create_task(write())
        if full_from == "the middle of the wait":
            await asyncio.sleep(0)
        monkeypatch.setattr(waiting_line.os, "pwrite", no_room)
    assert await asyncio.wait_for(writing, 10)
