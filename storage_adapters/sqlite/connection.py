"""The life of a connection: admission to the file, checkpoints, and closing without harm.

A commit with `synchronous=FULL` is synced before others see it. The exception is recovery: the
first connection to a file adopts every whole commit in the WAL, also one whose writer was killed
before its sync or saw it fail. No commit is adopted while a connection stays open, so one sync at
opening makes all that this connection will ever read of the log durable.
"""

import os
import sqlite3
from contextlib import closing, suppress

from storage_adapters.errors import LogMismatch, LogNotFound
from storage_adapters.ports import Access
from storage_adapters.sqlite import schema
from storage_adapters.sqlite.files import Files, Inodes, Wal

# A flush rewrites the same pages each time, so rarer checkpoints have less to copy.
_WAL_BYTES = 16 * 1024 * 1024
_CACHED_STATEMENTS = 512
_LOCKED = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL)


def code_of(error: Exception) -> int:
    """SQLite's extended result code."""
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR)


def is_locked(error: Exception) -> bool:
    """Whether the error passes once another connection has finished."""
    return isinstance(error, BlockingIOError) or code_of(error) & 0xFF in _LOCKED


class SqliteConnection:
    """Connects to `files`, or raises. `BlockingIOError` says why it cannot for now."""

    def __init__(self, files: Files, access: Access, *, durable: bool) -> None:
        self._files = files
        self._reading = access is Access.READ
        self._durable = durable
        self._wal: Wal | None = None
        self._checkpoint_at_bytes = _WAL_BYTES
        before = self._await_admission()
        # Read-only mode would leave new WAL files behind, and read-write would fold in old ones.
        mode = "ro" if self._reading and before.wal else "rw"
        self.sql = files.connect(mode, _CACHED_STATEMENTS)
        try:
            self._set_up(create=access is Access.CREATE)
            self.inodes = files.inodes()
            if self.inodes.main != before.main:
                raise BlockingIOError(f"{files.address} keeps being replaced")
            self.holds_log = schema.holds_log(self.sql)
            if self.inodes.wal:
                self._wal = Wal(files, self.inodes)
                self._wal.join()
                if durable:
                    self._wal.sync()
            self._settle_name()
        except BaseException:
            self.drop()
            raise

    def is_in_place(self) -> bool:
        """Whether a newcomer would open the same three files."""
        return self._files.inodes() == self.inodes

    def checkpoint_if_due(self) -> None:
        """Call after a commit. If it fails, a later commit tries again."""
        if self._files.wal_bytes <= _WAL_BYTES:
            self._checkpoint_at_bytes = _WAL_BYTES
        elif self._files.wal_bytes > self._checkpoint_at_bytes:
            with suppress(sqlite3.Error, OSError):
                # The commit may just have started the WAL anew, which cuts it to `_WAL_BYTES`.
                if self.is_in_place() and self._files.wal_bytes > _WAL_BYTES:
                    self._checkpoint()
                    # A long reader keeps the WAL from starting anew: do not try at every commit.
                    self._checkpoint_at_bytes = self._files.wal_bytes + _WAL_BYTES // 16

    def rescue(self) -> None:
        """Empty the WAL into the main file through the open descriptors, wherever the files are."""
        if self._reading:
            return
        # Wait for a commit under way. Later writers see that the files are not in place.
        self.sql.execute("BEGIN IMMEDIATE")
        self.sql.rollback()
        if self.sql.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
            raise BlockingIOError(f"another process keeps {self._files.address} locked")
        now = self._files.inodes()
        if now.wal is None and now.shm == self.inodes.shm:
            with suppress(FileNotFoundError):
                os.unlink(self._files.shm)  # A -shm without a -wal would look like lost commits.

    def close(self) -> None:
        """Close, first saving the commits if the files have been disturbed."""
        with suppress(sqlite3.Error, OSError):
            if not self.is_in_place():
                self.sql.execute("PRAGMA busy_timeout = 1000").fetchall()
                self.rescue()
        self.drop()

    def drop(self) -> None:
        """Close. The last connection to a file checkpoints, under a lock that excludes writers."""
        if self._wal:
            self._wal.close()
        self.sql.close()

    def drop_inherited(self) -> None:
        """Close in a forked child, without that checkpoint.

        The child has held no lock, so its WAL may be long gone, and SQLite would delete a newer
        one by name. A read-only connection cannot checkpoint, so one is made the last to close.
        """
        try:
            last = self._files.connect("ro")
        except sqlite3.Error:  # SQLite does not checkpoint a file that has moved.
            self.drop()
            return
        with closing(last):
            with suppress(sqlite3.Error):
                last.execute("PRAGMA schema_version").fetchall()
            self.drop()

    def _await_admission(self) -> Inodes:
        """Raise if another process has the main file open with other side files than ours."""
        files = self._files
        files.require_one_name()
        found = files.inodes()
        apart = BlockingIOError(
            f"another process keeps {files.address} locked, or has it open while it or its -wal "
            "or -shm file was moved, replaced or deleted; stop that process in the normal way"
        )
        if found.wal:
            with suppress(FileNotFoundError), closing(Wal(files, found)) as wal:
                if wal.serves_other_files():
                    raise apart
            if self._reading:
                return found
        elif found.shm and self._durable and files.inodes() == found:
            # SQLite makes the -wal first, and removes it last.
            raise LogMismatch(
                f"{files.wal} was deleted, and may have held the latest numbers; stop any process "
                "that uses the log in the normal way, or else put that file back. If it is lost, "
                f"delete {files.shm} and run `sequencer resume`"
            )
        try:
            # Alone with the file, this also writes recovered commits anew as it closes. After a
            # failed sync, Linux would not write them at a second one.
            with closing(files.connect("rw")) as probe:
                probe.execute("PRAGMA locking_mode = EXCLUSIVE")
                probe.execute("PRAGMA fullfsync = ON")
                probe.execute("PRAGMA schema_version").fetchall()
                # In this mode SQLite removes only the -wal, which would then look lost.
                with suppress(OSError):
                    os.unlink(files.shm)
        except sqlite3.Error as error:  # The real connection meets any other error again.
            if is_locked(error) and None in files.inodes():
                raise apart from None
        return found

    def _set_up(self, *, create: bool) -> None:
        sql, address = self.sql, self._files.address
        sql.execute(f"PRAGMA query_only = {self._reading}")
        # A store may lose its last commits at a power cut: replay makes them again.
        sql.execute(f"PRAGMA synchronous = {'FULL' if self._durable else 'NORMAL'}")
        sql.execute("PRAGMA fullfsync = ON")  # Plain fsync is not durable on macOS.
        sql.execute("PRAGMA secure_delete = FAST")  # Some builds rewrite freed pages.
        sql.execute("PRAGMA wal_autocheckpoint = 0")  # See `_checkpoint`.
        sql.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES}").fetchall()
        if not schema.has_schema(sql, address):
            if not create:
                raise LogNotFound(f"{address} is an empty database; check the path")
            sql.execute("BEGIN IMMEDIATE")
            schema.create_schema(sql, address)
            sql.commit()
        if not self._reading:
            sql.execute("PRAGMA journal_mode = WAL").fetchall()
            sql.execute("PRAGMA schema_version").fetchall()  # Opens the side files.

    def _settle_name(self) -> None:
        """Keep the log's name in the main file, to find its WAL after a rename and a kill."""
        if not self._durable:
            return
        name, inode = os.fsencode(self._files.main), str(self.inodes.main)
        former = schema.recorded_name(self.sql, inode)
        if former == name:
            return
        if former is not None:
            self._files.require_no_wal_left_at(os.fsdecode(former))
        if not self._reading:
            self.sql.execute("BEGIN IMMEDIATE")
            schema.record_name(self.sql, inode, name)
            self.sql.commit()
            self._checkpoint(wait=True)

    def _checkpoint(self, *, wait: bool = False) -> None:
        """Copy the WAL into the main file, while no other connection can write.

        Up to SQLite 3.51.2, a checkpoint that begins just as a writer starts the WAL anew marks
        the new commits as copied, and they are lost (the "WAL-reset bug"). Even a FULL checkpoint
        goes on without the write lock if that is taken. So this connection holds the lock, and a
        second one copies.
        """
        self.sql.execute(f"PRAGMA busy_timeout = {1000 if wait else 0}").fetchall()
        try:
            self.sql.execute("BEGIN IMMEDIATE")
            with closing(self._files.connect("rw")) as copier:
                copier.execute("PRAGMA fullfsync = ON")
                if self.is_in_place():
                    copier.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
        finally:
            self.sql.rollback()
            self.sql.execute("PRAGMA busy_timeout = 0").fetchall()
