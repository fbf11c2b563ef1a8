"""A database is three files: the main one, its `-wal` and its `-shm`.

SQLite locks the main file by its inode, but finds the other two by its name. Once names and inodes
part, a newcomer sees the database without its latest commits, and gives their numbers again.
"""

import os
import sqlite3
import struct
import sys
import zlib
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from storage_adapters.errors import LogMismatch

if sys.platform != "win32":
    import fcntl


def sqlite_file(url: str) -> Path:
    """The real path in a `sqlite:///` URL. Raises `OSError` or `RuntimeError` if it has none."""
    return Path(url.removeprefix("sqlite:///")).expanduser().resolve()


class Inodes(NamedTuple):
    """The inode of each of the three files, or None where the file is missing."""

    main: int | None
    wal: int | None
    shm: int | None


class Files:
    """The names of one database."""

    def __init__(self, path: Path, address: str) -> None:
        self.path = path
        self.address = address
        self.main, self.wal, self.shm = str(path), f"{path}-wal", f"{path}-shm"
        #: The size of the `-wal` at the last call of `inodes`.
        self.wal_bytes = 0

    def inodes(self) -> Inodes:
        """The files that have these names now."""
        main, wal, shm = _stat(self.main), _stat(self.wal), _stat(self.shm)
        self.wal_bytes = wal.st_size if wal else 0
        return Inodes(main and main.st_ino, wal and wal.st_ino, shm and shm.st_ino)

    def connect(self, mode: str, statements: int = 0) -> sqlite3.Connection:
        """A connection that never waits for a lock, and has not touched the file yet."""
        return sqlite3.connect(
            f"{self.path.as_uri()}?mode={mode}",
            uri=True,
            timeout=0,
            isolation_level=None,
            check_same_thread=False,
            cached_statements=statements,
        )

    def require_one_name(self) -> None:
        """Raises `LogMismatch` if the main file can be opened with other side files."""
        if os.stat(self.main).st_nlink > 1:
            raise LogMismatch(
                f"{self.address} has a second name (a hard link), under which numbers would "
                "repeat; remove that name, or make it a symbolic link"
            )
        if _is_mount_point(self.main):
            raise LogMismatch(
                f"{self.address} is mounted without its -wal and -shm files, so numbers would "
                "repeat; mount its folder instead"
            )

    def require_no_wal_left_at(self, former: str) -> None:
        """Raises `LogMismatch` if commits stayed behind when the file was renamed."""
        left, own = _stat(f"{former}-wal"), _stat(self.wal)
        if left and left.st_size and not (own and os.path.samestat(left, own)):
            now = _stat(former)
            if now is None or os.path.samestat(now, os.stat(self.main)):
                raise LogMismatch(
                    f"{self.address} was moved without {former}-wal, which holds its latest "
                    "numbers; move it back"
                )

    def create(self, *, discard_wal: bool) -> None:
        """Make an empty main file, unless there is one. Raises `BlockingIOError` to be retried."""
        with ExitStack() as stack:
            if sys.platform != "win32":
                # Without the lock, a slow process could remove a new database's side files.
                folder = os.open(self.path.parent, os.O_RDONLY)
                stack.callback(os.close, folder)
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
                stack.callback(fcntl.flock, folder, fcntl.LOCK_UN)
            if self.inodes().main is not None:
                return
            if self.wal_bytes and not discard_wal:
                raise LogMismatch(
                    f"{self.address} was deleted or moved, but {self.wal} still holds numbers; "
                    "put the file back, or delete that one too to start from 1"
                )
            for side in (self.shm, self.wal):
                Path(side).unlink(missing_ok=True)
            self.connect("rwc").close()


class Wal:
    """An open `-wal` file. SQLite keeps no lock on that one, so closing it releases none.

    On Linux each connection locks one byte of it, chosen by the main file and the `-shm` that it
    uses. A lock on any other byte shows that one of those two was replaced under a live process.
    """

    def __init__(self, files: Files, inodes: Inodes) -> None:
        self._file = open(files.wal, "r+b" if sys.platform == "win32" else "rb", buffering=0)  # noqa: SIM115
        self._byte = 1 + zlib.crc32(f"{inodes.main} {inodes.shm}".encode()) // 4

    def join(self) -> None:
        """Show which files this connection uses, until `close`."""
        if sys.platform == "linux":
            self._lock(fcntl.F_OFD_SETLK, fcntl.F_RDLCK, self._byte, 1)

    def serves_other_files(self) -> bool:
        """Whether a live connection has joined with another main file or `-shm`."""
        if sys.platform == "linux":
            return any(
                self._lock(fcntl.F_OFD_GETLK, fcntl.F_WRLCK, start, length) != fcntl.F_UNLCK
                for start, length in ((0, self._byte), (self._byte + 1, 0))
            )
        return False

    def sync(self) -> None:
        """Put what anybody wrote to the file on the disk."""
        if sys.platform == "darwin":
            fcntl.fcntl(self._file, fcntl.F_FULLFSYNC)
        else:
            os.fsync(self._file)

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    if sys.platform == "linux":

        def _lock(self, command: int, kind: int, start: int, length: int) -> int:
            flock = struct.pack("hhqqi0q", kind, os.SEEK_SET, start, length, 0)
            return int(struct.unpack_from("h", fcntl.fcntl(self._file, command, flock))[0])


def _stat(name: str) -> os.stat_result | None:
    try:
        return os.stat(name)
    except (FileNotFoundError, NotADirectoryError):
        return None


def _is_mount_point(name: str) -> bool:
    """`os.path.ismount` misses a bind mount within one file system."""
    escaped = os.fsencode(name).replace(b"\\", rb"\134").replace(b" ", rb"\040")
    with suppress(OSError), open("/proc/self/mountinfo", "rb") as mounts:
        return any(line.split(b" ")[4] == escaped for line in mounts)
    return False
