"""A fault of SQLite or the disk leads to a true error, and never to a wrong answer."""

import os
import sqlite3
from contextlib import closing
from unittest.mock import Mock

import pytest

from storage_adapters.errors import (
    LogNotFound,
    OutcomeUnknown,
    StorageError,
    StorageFull,
    Unavailable,
)
from storage_adapters.ports import START, Access, Checkpoint, Flush, Options, Snapshot
from storage_adapters.sqlite import open_store
from storage_adapters.sqlite.database import SqliteDatabase


@pytest.fixture
async def database(tmp_path):
    opened = SqliteDatabase(
        f"sqlite:///{tmp_path}/n.db", Options(timeout_seconds=0.01), durable=True
    )
    yield await opened.open(create=True)
    await opened.close()


class FailingCommit:
    def __init__(self, sql, code):
        self._sql, self._code = sql, code

    def __getattr__(self, name):
        return getattr(self._sql, name)

    def commit(self):
        error = sqlite3.OperationalError("it failed")
        error.sqlite_errorcode = self._code
        raise error


@pytest.mark.parametrize(
    ("call", "code", "told"),
    [
        ("write", sqlite3.SQLITE_IOERR_FSYNC, OutcomeUnknown),
        ("write", sqlite3.SQLITE_FULL, StorageFull),
        ("write", sqlite3.SQLITE_BUSY, Unavailable),
        ("read", sqlite3.SQLITE_IOERR_FSYNC, Unavailable),
        ("read", sqlite3.SQLITE_CORRUPT, StorageError),
    ],
)
async def test_a_failed_commit_is_unknown_if_it_may_have_written(database, call, code, told):
    connection = database._slot.connection
    connection.sql = FailingCommit(connection.sql, code)
    with pytest.raises((StorageError, OutcomeUnknown, Unavailable)) as raised:
        await getattr(database, call)(lambda _: None)
    assert raised.type is told
    assert not connection.sql.in_transaction


async def test_an_error_of_the_file_system_may_pass(database):
    with pytest.raises(Unavailable, match="too many open files"):
        await database.read(Mock(side_effect=OSError(24, "too many open files")))


async def test_every_connection_that_can_write_asks_macos_for_a_real_sync(tmp_path, monkeypatch):
    connect, scripts = sqlite3.connect, []

    def traced(*arguments, **options):
        opened = connect(*arguments, **options)
        scripts.append(script := [])
        opened.set_trace_callback(script.append)
        return opened

    monkeypatch.setattr(sqlite3, "connect", traced)
    database = SqliteDatabase(f"sqlite:///{tmp_path}/n.db", Options(), durable=True)
    await database.open(create=True)
    await database.close()
    used = [script for script in scripts if script]
    assert ["PRAGMA fullfsync = ON" in script for script in used] == [True] * 3


async def test_a_reader_cannot_write(database):
    reader = SqliteDatabase(database.address, Options(access=Access.READ), durable=True)
    await reader.open(create=False)
    with pytest.raises(StorageError, match="readonly"):
        await reader.write(lambda sql: sql.execute("DELETE FROM plog"))
    await reader.close()


async def test_a_store_whose_tables_were_altered_is_not_taken_for_empty(database):
    await (await open_store(database.address, Options())).close()
    await database.write(lambda sql: sql.execute("ALTER TABLE state RENAME value TO other"))
    store = await open_store(database.address, Options(access=Access.READ))
    with pytest.raises(StorageError, match="no such column"):
        await store.read(0, ["key"])
    await store.close()


async def test_stores_that_heal_in_another_order_do_not_meet(database):
    first, second = [await open_store(database.address, Options(name=name)) for name in "ab"]
    await first.read(0, [])
    await database.write(lambda sql: sql.execute("DELETE FROM stores"))
    await second.flush(0, Flush(base=START, to=Checkpoint(2, "two"), changes={"key": b"1"}))
    assert await first.read(0, ["key"]) == Snapshot()
    assert (await second.read(0, ["key"])).values == {"key": b"1"}
    await first.close()
    await second.close()


async def test_a_reader_makes_no_tables_in_an_empty_file(tmp_path):
    (path := tmp_path / "empty.db").touch()
    with pytest.raises(LogNotFound, match="empty database"):
        await open_store(f"sqlite:///{path}", Options(access=Access.READ))


async def test_a_lost_wal_is_not_let_go_while_its_commits_cannot_be_saved(database):
    with closing(sqlite3.connect(database.path, isolation_level=None)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM logs").fetchall()
        await database.write(lambda sql: sql.execute("INSERT INTO logs VALUES (1, 'a', 1)"))
        for side in ("-wal", "-shm"):
            os.unlink(f"{database.path}{side}")
        with pytest.raises(Unavailable, match="locked"):
            await database.read(lambda _: None)
    found = await database.read(lambda sql: sql.execute("SELECT name FROM logs").fetchall())
    assert found == [("a",)]
