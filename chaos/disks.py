"""A folder that can run out of room, without ever filling a disk of the machine."""

import errno
import resource
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from chaos.failure import Failure
from testbed.errors import SetupError
from testbed.process import run

_MIB = 1024 * 1024
# A tmpfs takes memory only for what it holds.
_ROOMY = "size=50%"
# It cannot shrink below what it holds, and the writers go on meanwhile.
_SLACK_MIB = 64


class SmallDisk:
    description = "a tmpfs of its own, filled until the kernel says ENOSPC"

    def __init__(self, stack: ExitStack, folder: Path) -> None:
        self.folder = folder
        stack.callback(self._unmount)
        run(["mount", "-t", "tmpfs", "-o", f"{_ROOMY},mode=700", "tmpfs", folder])

    @contextmanager
    def full(self, pids: Sequence[int]) -> Iterator[None]:
        self._resize(f"size={shutil.disk_usage(self.folder).used + _SLACK_MIB * _MIB}")
        ballast = self.folder / "ballast"
        _fill(ballast)
        yield
        ballast.unlink()
        self._resize(_ROOMY)

    def _resize(self, size: str) -> None:
        run(["mount", "-o", f"remount,{size}", self.folder])

    def _unmount(self) -> None:
        if self.folder.is_mount():
            run(["umount", "--lazy", self.folder])


class FileSizeLimit:
    description = "RLIMIT_FSIZE on the writers in place of a full disk"

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @contextmanager
    def full(self, pids: Sequence[int]) -> Iterator[None]:
        usual = resource.getrlimit(resource.RLIMIT_FSIZE)
        for pid in pids:
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, usual[1]))
        yield
        for pid in pids:
            resource.prlimit(pid, resource.RLIMIT_FSIZE, usual)


def open_disk(stack: ExitStack) -> SmallDisk | FileSizeLimit:
    """A real file system for a user who may mount one."""
    folder = Path(stack.enter_context(TemporaryDirectory(prefix="chaos-")))
    try:
        return SmallDisk(stack, folder)
    except (SetupError, OSError):
        if not hasattr(resource, "prlimit"):
            raise SetupError("the sqlite stage needs Linux for its full disk") from None
        return FileSizeLimit(folder)


def _fill(ballast: Path) -> None:
    with ballast.open("wb", buffering=0) as file:
        try:
            for _ in range(4 * _SLACK_MIB):
                file.write(bytes(_MIB))
        except OSError as error:
            if error.errno == errno.ENOSPC:
                return
            raise
    raise Failure(f"{ballast.parent} did not fill up")
