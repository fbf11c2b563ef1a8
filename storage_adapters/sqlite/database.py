"""One connection to a SQLite file, used from a thread of its own, with our errors."""

import asyncio
import os
import random
import shutil
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Self, TypeVar

from storage_adapters.clocks import monotonic
from storage_adapters.errors import (
    InvalidInput,
    LogMismatch,
    LogNotFound,
    OutcomeUnknown,
    SequencerError,
    StorageError,
    StorageFull,
    Unavailable,
)
from storage_adapters.ports import Access, Options
from storage_adapters.sqlite.connection import SqliteConnection, code_of, is_locked
from storage_adapters.sqlite.files import Files, sqlite_file
from storage_adapters.sqlite.forks import Slot
from storage_adapters.threads import DaemonExecutor

T = TypeVar("T")
Work = Callable[[sqlite3.Connection], T]

_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_IOERR_SHMSIZE)
_LOCK_POLL_SECONDS = 0.0005
_BRIEF_SECONDS = 0.002


def _checked_path(url: str) -> Path:
    text = url.removeprefix("sqlite:///")
    if text == url or not text:
        raise InvalidInput(
            f"{url!r} names no file: write sqlite:///relative.db or sqlite:////absolute.db"
        )
    if text == ":memory:":
        raise InvalidInput("for a log that is not kept, use memory://")
    if "?" in text or not text.isprintable():
        raise InvalidInput("a SQLite URL takes no options and no control characters")
    try:
        path = sqlite_file(url)
        if path.is_dir():
            raise InvalidInput(f"{url} is a folder; add a file name")
    except (OSError, RuntimeError) as error:
        raise InvalidInput(f"{url[:300]} is not a usable path: {str(error)[:100]}") from None
    return path


class SqliteDatabase:
    def __init__(self, url: str, options: Options, *, durable: bool) -> None:
        self.address = url
        self.path = _checked_path(url)
        self._options = options
        self._durable = durable
        self._files = Files(self.path, url)
        self._slot = Slot(self._files.main)
        self._may_create = False
        self._log_inode: int | None = None  # A log's file must keep this inode while in use.
        self._closed = False
        self._usual_write_seconds = _BRIEF_SECONDS
        self._thread = DaemonExecutor(1, "sequencer-sqlite")

    async def open(self, *, create: bool) -> Self:
        if create and not self.path.parent.is_dir():
            raise InvalidInput(f"the folder of {self.address} does not exist; create it first")
        self._may_create = create
        self._slot.register()
        await self.read(lambda _: None)
        return self

    async def read(self, work: Work[T]) -> T:
        return await self._in_thread(work, write=False)

    async def write(self, work: Work[T]) -> T:
        return await self._in_thread(work, write=True)

    async def briefly(self, work: Work[T], *, write: bool = False) -> T:
        """Run small work on this thread, since a hand-over costs more than a quick disk's sync.

        It goes to the other thread after all if something is locked, or writes have been slow.
        """
        quick = not write or self._usual_write_seconds < _BRIEF_SECONDS
        slot = self._slot
        if quick and slot.pid == os.getpid() and slot.lock.acquire(blocking=False):
            try:
                if slot.connection is not None and not self._closed:
                    return self._transact(slot.connection, work, write)
            except (sqlite3.Error, OSError):
                pass  # The other thread repeats the work, and reports the error if it recurs.
            finally:
                slot.lock.release()
        return await self._in_thread(work, write=write)

    async def close(self) -> None:
        if not self._closed and self._slot.pid == os.getpid():
            self._closed = True
            closing = self._hand_over(self._disconnect_when_idle)
            self._thread.shutdown(wait=False)
            await asyncio.shield(closing)
            self._thread.shutdown()

    async def _in_thread(self, work: Work[T], *, write: bool) -> T:
        if self._closed:
            raise Unavailable(f"{self.address} is closed")
        if self._slot.pid != os.getpid():
            raise Unavailable(f"{self.address} was opened before a fork; connect again")
        return await self._hand_over(partial(self._run, work, write))

    def _hand_over(self, job: Callable[[], T]) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._thread, job)

    def _run(self, work: Work[T], write: bool) -> T:
        # SQLite's own busy handler sleeps for longer and longer, which starves the waiter.
        deadline = monotonic() + self._options.timeout_seconds
        while True:
            try:
                with self._slot.lock:
                    return self._transact(self._connection(), work, write)
            except (sqlite3.Error, OSError) as error:
                if not is_locked(error):
                    raise self._translate(error) from None
                if self._closed or monotonic() > deadline:
                    explained = isinstance(error, OSError) and error.errno is None
                    locked = f"another process keeps {self.address} locked"
                    raise Unavailable(str(error) if explained else locked) from None
            # The pause is random, or two openers that need the file alone could block each other.
            time.sleep(random.uniform(0, 2 * _LOCK_POLL_SECONDS))

    def _transact(self, connection: SqliteConnection, work: Work[T], write: bool) -> T:
        sql = connection.sql
        sql.execute("BEGIN IMMEDIATE" if write else "BEGIN")
        started = time.monotonic()
        try:
            if not connection.is_in_place():
                raise BlockingIOError(f"the files of {self.address} keep being replaced")
            result = work(sql)
            try:
                sql.commit()
            except sqlite3.Error as error:
                if write and code_of(error) not in _NO_ROOM and not is_locked(error):
                    raise OutcomeUnknown(f"a commit to {self.address} failed: {error}") from None
                raise
        finally:
            if sql.in_transaction:
                sql.rollback()
        if write:
            connection.checkpoint_if_due()
            taken = time.monotonic() - started
            self._usual_write_seconds += (taken - self._usual_write_seconds) / 16
        return result

    def _connection(self) -> SqliteConnection:
        """The open connection, or a new one if there is none or its files have been disturbed."""
        slot = self._slot
        if slot.connection is not None:
            if slot.connection.is_in_place():
                return slot.connection
            if self._log_inode is not None:
                slot.connection.rescue()
            slot.disconnect_all()
        found = self._files.inodes().main
        if self._log_inode not in (None, found):
            raise LogMismatch(f"{self.address} was deleted, moved or replaced while in use")
        if found is None:
            if not self._may_create:
                raise LogNotFound(f"{self.address} does not exist; check the path")
            self._files.create(discard_wal=not self._durable)
        access = Access.CREATE if self._may_create else self._options.access
        slot.connection = SqliteConnection(self._files, access, durable=self._durable)
        if self._durable or slot.connection.holds_log:
            self._log_inode = slot.connection.inodes.main
        return slot.connection

    def _translate(self, error: sqlite3.Error | OSError) -> SequencerError:
        if isinstance(error, OSError):
            return Unavailable(f"{self.address} cannot be used: {error}")
        code = code_of(error)
        if code in _NO_ROOM or (code & 0xFF == sqlite3.SQLITE_CANTOPEN and self._disk_is_full()):
            return StorageFull(
                f"{self.address} cannot be written ({error}): the disk is full, or a quota or "
                "file size limit is reached; free some space"
            )
        if code == sqlite3.SQLITE_NOTADB:
            return InvalidInput(f"{self.address} is not a SQLite database; check the path")
        if code & 0xFF == sqlite3.SQLITE_IOERR:
            return Unavailable(f"{self.address} cannot be used: {error}")
        if code & 0xFF == sqlite3.SQLITE_CORRUPT:
            return StorageError(f"{self.address} is corrupt ({error}); restore it from a backup")
        return StorageError(f"{self.address} cannot be used: {error}")

    def _disk_is_full(self) -> bool:
        with suppress(OSError):
            return shutil.disk_usage(self.path.parent).free == 0
        return False

    def _disconnect_when_idle(self) -> None:
        with self._slot.lock:
            self._slot.disconnect()
        self._slot.unregister()
