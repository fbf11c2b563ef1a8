"""One connection to a SQLite file, used from a thread of its own, with our errors."""

import asyncio
import os
import shutil
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, Self, TypeVar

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
from storage_adapters.ports import PAGE_BYTES, Access, Options
from storage_adapters.sqlite.schema import create_schema, has_schema

T = TypeVar("T")
Work = Callable[[sqlite3.Connection], T]

_LOCKED = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL)
_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_IOERR_SHMSIZE)
_LOCK_POLL_SECONDS = 0.0005
_ROWS_PER_STATEMENT = 128
_BRIEF_SECONDS = 0.002


def path_of(url: str) -> Path:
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
        path = Path(text).expanduser().resolve()
        if path.is_dir():
            raise InvalidInput(f"{url} is a folder; add a file name")
    except (OSError, RuntimeError) as error:
        raise InvalidInput(f"{url[:300]} is not a usable path: {str(error)[:100]}") from None
    return path


def chunks(items: Sequence[T]) -> Iterator[Sequence[T]]:
    for start in range(0, len(items), _ROWS_PER_STATEMENT):
        yield items[start : start + _ROWS_PER_STATEMENT]


def insert_rows(
    connection: sqlite3.Connection, statement: str, row: str, rows: Sequence[Sequence[Any]]
) -> None:
    """Insert many rows per statement: `executemany` would fight for the GIL after each one.

    The driver binds a `bytearray` far faster than `bytes` or None.
    """
    for chunk in chunks(rows):
        values = ",".join([row] * len(chunk))
        connection.execute(f"{statement} VALUES {values}", list(chain.from_iterable(chunk)))


def fetch_page(cursor: sqlite3.Cursor) -> list[Any]:
    """Rows until their last column adds up to a page's worth of bytes."""
    rows, size = [], 0
    for row in cursor:
        rows.append(row)
        size += len(row[-1])
        if size >= PAGE_BYTES:
            break
    cursor.close()
    return rows


class Database:
    def __init__(self, url: str, options: Options, *, durable: bool) -> None:
        self.address = url
        self.path = path_of(url)
        self._options = options
        self._durable = durable
        self._connection: sqlite3.Connection | None = None
        self._inode: int | None = None
        self._closed = False
        self._usual_write_seconds = _BRIEF_SECONDS
        self._lock = threading.Lock()
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="sequencer-sqlite")
        with _registry_lock:
            _databases.add(self)

    async def open(self, *, create: bool) -> Self:
        if not self.path.exists() and not create:
            raise LogNotFound(f"{self.address} does not exist; check the path")
        if not self.path.parent.is_dir():
            raise InvalidInput(f"the folder of {self.address} does not exist; create it first")
        if not await self.read(partial(has_schema, address=self.address)):
            if not create:
                raise LogNotFound(f"{self.address} is an empty database; check the path")
            await self.write(partial(create_schema, address=self.address))
        if self._options.access is not Access.READ:
            await self.read(self._use_wal)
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
        if quick and self._lock.acquire(blocking=False):
            try:
                if self._connection is not None and not self._closed:
                    return self._transact(self._connection, work, write)
            except sqlite3.Error:
                pass  # The thread meets it again, and reports it.
            finally:
                self._lock.release()
        return await self._in_thread(work, write=write)

    async def close(self) -> None:
        if not self._closed:
            self._closed = True
            closing = self._hand_over(self._disconnect_when_idle)
            self._thread.shutdown(wait=False)
            await asyncio.shield(closing)
            self._thread.shutdown()

    async def _in_thread(self, work: Work[T], *, write: bool) -> T:
        if self._closed:
            raise Unavailable(f"{self.address} is closed")
        return await self._hand_over(partial(self._run, work, write))

    def _hand_over(self, job: Callable[[], T]) -> asyncio.Future[T]:
        loop = asyncio.get_running_loop()
        try:
            return loop.run_in_executor(self._thread, job)
        except RuntimeError:
            # Executors stop with the main thread, while other threads and `atexit` go on.
            done = loop.create_future()
        done.set_result(job())
        return done

    def _run(self, work: Work[T], write: bool) -> T:
        # SQLite's own busy handler sleeps for longer and longer, which starves the waiter.
        deadline = time.monotonic() + self._options.timeout_seconds
        while True:
            try:
                with self._lock:
                    return self._transact(self._connection or self._connect(), work, write)
            except sqlite3.Error as error:
                if _code(error) & 0xFF not in _LOCKED:
                    raise self._translate(error) from None
            if self._closed or time.monotonic() > deadline:
                raise Unavailable(f"another process keeps {self.address} locked")
            time.sleep(_LOCK_POLL_SECONDS)

    def _transact(self, connection: sqlite3.Connection, work: Work[T], write: bool) -> T:
        if write:
            self._require_same_file()
        connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
        started = time.monotonic()
        try:
            result = work(connection)
            try:
                connection.commit()
            except sqlite3.Error as error:
                if write and _code(error) not in _NO_ROOM and _code(error) & 0xFF not in _LOCKED:
                    raise OutcomeUnknown(f"a commit to {self.address} failed: {error}") from None
                raise
            if write:
                taken = time.monotonic() - started
                self._usual_write_seconds += (taken - self._usual_write_seconds) / 16
            return result
        finally:
            if connection.in_transaction:
                connection.rollback()

    def _connect(self) -> sqlite3.Connection:
        reading = self._options.access is Access.READ
        # Read-only mode would leave new WAL files behind, and read-write would fold in old ones.
        mode = "ro" if reading and Path(f"{self.path}-wal").exists() else "rw"
        if not reading and self._inode is None:
            mode = "rwc"
        connection = sqlite3.connect(
            f"{self.path.as_uri()}?mode={mode}",
            uri=True,
            timeout=0,
            isolation_level=None,
            check_same_thread=False,
            cached_statements=4 * _ROWS_PER_STATEMENT,
        )
        try:
            connection.execute(f"PRAGMA query_only = {reading}")
            # A store may lose its last commits at a power cut: replay makes them again.
            connection.execute(f"PRAGMA synchronous = {'FULL' if self._durable else 'NORMAL'}")
            connection.execute("PRAGMA fullfsync = ON")  # Plain fsync is not durable on macOS.
            connection.execute("PRAGMA secure_delete = FAST")  # Some builds rewrite freed pages.
            # A flush rewrites the same pages each time, so rarer checkpoints have less to copy.
            connection.execute("PRAGMA wal_autocheckpoint = 4000")
        except sqlite3.Error:
            connection.close()
            raise
        self._inode = self._inode or self.path.stat().st_ino
        self._connection = connection
        return connection

    def _use_wal(self, connection: sqlite3.Connection) -> None:
        connection.commit()  # Neither pragma works inside a transaction.
        connection.execute("PRAGMA journal_mode = WAL").fetchall()
        if self._durable:
            # A killed writer may have left a commit that is visible but was never synced.
            connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def _require_same_file(self) -> None:
        """SQLite would go on writing to a deleted file, and those numbers would be lost."""
        try:
            same = os.stat(self.path).st_ino == self._inode
        except OSError:
            same = False
        if not same:
            raise LogMismatch(f"{self.address} was deleted, moved or replaced while in use")

    def _translate(self, error: sqlite3.Error) -> SequencerError:
        code = _code(error)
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

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def _disconnect_when_idle(self) -> None:
        with self._lock:
            self._disconnect()


def _code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR)


# A child inherits SQLite's belief that it holds the file's locks, but not the locks, so even a new
# connection could corrupt the file. No connection crosses a fork: each reopens on its next use.
_databases: weakref.WeakSet[Database] = weakref.WeakSet()
_registry_lock = threading.Lock()
_paused: list[Database] = []


def _pause_for_fork() -> None:
    _registry_lock.acquire()
    for database in _databases:
        database._lock.acquire()
        _paused.append(database)
        database._disconnect()


def _resume_after_fork() -> None:
    while _paused:
        _paused.pop()._lock.release()
    _registry_lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_pause_for_fork,
        after_in_parent=_resume_after_fork,
        after_in_child=_resume_after_fork,
    )
