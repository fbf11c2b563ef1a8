"""The shared writers that some processes start, kept apart from all others on the machine."""

import os
import shutil
import signal
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

from sequencer.api.shared_writer.folder import pid_of, private_folder
from testbed.errors import SetupError
from testbed.process import STOP_TIMEOUT_SECONDS


class SharedWriters:
    def __init__(self, temporary_folder: str) -> None:
        #: A process with this as its TMPDIR starts its writers here.
        self.temporary_folder = temporary_folder
        self.folder = private_folder()

    @property
    def serving(self) -> list[int]:
        """The process IDs of the writers that clients would find."""
        found = []
        for link in self.folder.glob("*.writer"):
            with suppress(FileNotFoundError):
                found.append(pid_of(link.readlink()))
        return [pid for pid in found if self.is_running(pid)]

    @property
    def output(self) -> str:
        return "".join(file.read_text(errors="replace") for file in self.folder.glob("*.log"))

    def is_running(self, pid: int) -> bool:
        """A writer is known by its output, which goes into our folder."""
        try:
            return Path(f"/proc/{pid}/fd/2").readlink().parent == self.folder
        except OSError:
            return False

    def kill(self) -> None:
        """Kill them all, also those that are starting or ending, and wait until they have gone."""
        everyone = (int(entry.name) for entry in Path("/proc").glob("[0-9]*"))
        writers = list(filter(self.is_running, everyone))
        for pid in writers:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        give_up = time.monotonic() + STOP_TIMEOUT_SECONDS
        while any(map(self.is_running, writers)):
            if time.monotonic() > give_up:
                raise SetupError(f"a shared writer survived SIGKILL: see processes {writers}")
            time.sleep(0.005)


@contextmanager
def shared_writers() -> Iterator[SharedWriters]:
    """For this process, and for those that it starts inside the block. It needs Linux's /proc."""
    folder = os.path.realpath(tempfile.mkdtemp(prefix="writers-", dir="/tmp"))
    with mock.patch.dict(os.environ, TMPDIR=folder), mock.patch("tempfile.tempdir", folder):
        writers = SharedWriters(folder)
        try:
            yield writers
        finally:
            writers.kill()
            shutil.rmtree(folder)
