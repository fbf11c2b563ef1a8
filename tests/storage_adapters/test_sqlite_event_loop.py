"""An append holds the event loop only while the disk is quick and nothing is locked."""

import asyncio
import sqlite3
import threading
import time
from contextlib import closing

import pytest

from storage_adapters.ports import Options
from storage_adapters.sqlite import database as module
from storage_adapters.sqlite.database import SqliteDatabase


@pytest.fixture
async def database(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_BRIEF_SECONDS", 60.0)  # Any real disk is quicker.
    opened = SqliteDatabase(f"sqlite:///{tmp_path}/numbers.db", Options(), durable=True)
    await opened.open(create=True)
    await opened.write(lambda _: None)  # The first write finds out how quick the disk is.
    yield opened
    await opened.close()


async def runs_here(database):
    thread = await database.briefly(lambda _: threading.current_thread(), write=True)
    return thread is threading.current_thread()


async def test_writes_leave_the_loop_while_the_disk_is_slow(database, monkeypatch):
    assert await runs_here(database)
    monotonic, stalls = time.monotonic, []
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + sum(stalls))
    await database.briefly(lambda _: stalls.append(1000), write=True)
    places = [await runs_here(database) for _ in range(30)]
    assert (places[0], places[-1]) == (False, True)


async def test_a_write_waits_for_a_lock_without_holding_the_loop(database):
    with closing(sqlite3.connect(database.path, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        writing = asyncio.ensure_future(runs_here(database))
        await asyncio.sleep(0)
        assert not writing.done()
        other.rollback()
    assert await writing is False
