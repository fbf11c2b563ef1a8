"""An archive in a folder. A file is written and synced aside, and then linked to its name."""

import errno
import os
import secrets
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from storage_adapters.errors import StorageFull
from storage_adapters.places.base import BlockingPlace

T = TypeVar("T")

# No application's name starts with a dot.
_DRAFTS = ".drafts"
_ABANDONED_SECONDS = 86_400


class Folder(BlockingPlace):
    def __init__(self, address: str, path: Path, timeout_seconds: float) -> None:
        super().__init__(address, timeout_seconds)
        self._root = path

    async def create(self, name: str, data: bytes) -> bool:
        def work() -> bool:
            path, draft = self._root / name, self._new_draft()
            try:
                with draft.open("xb") as file:
                    file.write(data)
                    file.flush()
                    _sync(file.fileno())
                path.parent.mkdir(parents=True, exist_ok=True)
                try:
                    os.link(draft, path)  # Unlike a rename, a link never replaces a file.
                except FileExistsError:
                    return False
            finally:
                draft.unlink(missing_ok=True)
            self._sync_with_folders(path)
            return True

        return await self._run(work)

    async def get(self, name: str) -> bytes | None:
        def work() -> bytes | None:
            with suppress(FileNotFoundError):
                return (self._root / name).read_bytes()
            return None

        return await self._run(work)

    async def names(self, folder: str) -> list[str]:
        def work() -> list[str]:
            with suppress(FileNotFoundError):
                return os.listdir(self._root / folder)
            return []

        return await self._run(work)

    async def delete(self, name: str) -> None:
        def work() -> None:
            (self._root / name).unlink(missing_ok=True)
            with suppress(OSError):  # As in a bucket, a folder goes with its last object.
                (self._root / name).parent.rmdir()

        await self._run(work)

    async def require_durable(self, name: str) -> None:
        await self._run(lambda: self._sync_with_folders(self._root / name))

    async def _run(self, work: Callable[[], T]) -> T:
        try:
            return await self._in_thread(work)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise StorageFull(f"the archive at {self.address} has no room left") from None
            raise self._unavailable(error) from None

    def _new_draft(self) -> Path:
        drafts = self._root / _DRAFTS
        drafts.mkdir(parents=True, exist_ok=True)
        for left in drafts.iterdir():  # A run that was killed leaves its draft behind.
            with suppress(OSError):
                if left.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
                    left.unlink()
        return drafts / secrets.token_hex(16)

    def _sync_with_folders(self, path: Path) -> None:
        """Any of the folders may be new, the archive's own and those above it included."""
        if os.name != "posix":  # Windows cannot open a folder.
            return
        for each in (path, *path.parents):
            try:
                descriptor = os.open(each, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)
            except OSError:
                if each.is_relative_to(self._root):  # The folders above may be closed to us.
                    raise


def _sync(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":  # Plain fsync is not durable on macOS.
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
