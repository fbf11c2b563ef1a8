"""An error of SQLite or the disk becomes the one that tells the truth about the write."""

import sqlite3
from unittest.mock import Mock

import pytest

from storage_adapters.errors import OutcomeUnknown, StorageError, StorageFull, Unavailable
from storage_adapters.ports import Options
from storage_adapters.sqlite.database import Database


@pytest.fixture
async def database(tmp_path):
    opened = Database(f"sqlite:///{tmp_path}/n.db", Options(timeout_seconds=0.01), durable=True)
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
    database = Database(f"sqlite:///{tmp_path}/n.db", Options(), durable=True)
    await database.open(create=True)
    await database.close()
    used = [script for script in scripts if script]
    assert ["PRAGMA fullfsync = ON" in script for script in used] == [True] * 3
