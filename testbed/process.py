"""A background process that a later command can find again, and never mistakes for another."""

import os
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from testbed.errors import SetupError

START_TIMEOUT_SECONDS = 120
STOP_TIMEOUT_SECONDS = 20
_PROC = Path("/proc")


def run(command: Sequence[str | Path], **options: Any) -> str:
    """Run a command to its end and return its output, which a failure's message also carries."""
    done = subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        **options,
    )
    if done.returncode:
        raise SetupError(f"{command[0]} exited with {done.returncode}:\n{done.stdout[-3000:]}")
    return str(done.stdout)


class Process:
    """One server process, with its record in `STEM.pid` and its output in `STEM.log`."""

    def __init__(self, stem: Path, stop_signal: signal.Signals = signal.SIGTERM) -> None:
        self.log = stem.with_suffix(".log")
        self._record = stem.with_suffix(".pid")
        self._stop_signal = stop_signal
        self._child: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int | None:
        """The process ID, or None if the process has ended, whoever has its ID now."""
        if self._child:
            self._child.poll()
        try:
            pid, _, birth = self._record.read_text().partition(" ")
        except FileNotFoundError:
            return None
        return int(pid) if pid.isdigit() and _birth(int(pid)) == birth else None

    def spawn(self, command: Sequence[str | Path], **options: Any) -> None:
        """Start the command in its own session, so that it can outlive the caller."""
        with self.log.open("wb") as log:
            self._child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.log.parent,
                start_new_session=True,
                **options,
            )
        self._record.write_text(f"{self._child.pid} {_birth(self._child.pid)}")

    def wait_until(self, ready: Callable[[], bool]) -> None:
        """Return once `ready()` holds. Raise with the log's end if the process dies or stalls."""
        _poll(lambda: not self.pid or ready(), START_TIMEOUT_SECONDS)
        if not (self.pid and ready()):
            fault = f"was not ready in {START_TIMEOUT_SECONDS} s" if self.pid else "exited"
            output = self.log.read_text(errors="replace")[-3000:]
            raise SetupError(f"{self.log.stem} {fault}. Its output ends:\n{output}")

    def stop(self) -> None:
        """Ask for a clean shutdown, and kill the process if that takes too long."""
        self.thaw()
        if pid := self.pid:
            _send([pid], self._stop_signal)
            _poll(lambda: not self.pid, STOP_TIMEOUT_SECONDS)
        self.kill()

    def kill(self) -> None:
        """SIGKILL the process and its children, all frozen first so that none can tidy up."""
        self.freeze()
        family = self._family()
        _send(family, signal.SIGKILL)
        if not _poll(lambda: not any(map(_birth, family)), STOP_TIMEOUT_SECONDS):
            raise SetupError(f"{self.log.stem} survived SIGKILL: see processes {family}")
        if self._child:
            self._child.wait()

    def freeze(self) -> None:
        """Suspend the process and its children: connections stay open and nothing answers."""
        if pid := self.pid:
            # The parent goes first, or it could fork a child after they are listed.
            _send([pid], signal.SIGSTOP)
            _send(_children(pid), signal.SIGSTOP)

    def thaw(self) -> None:
        """Let a frozen process and its children go on."""
        _send(self._family(), signal.SIGCONT)

    def _family(self) -> list[int]:
        # A process group would miss PostgreSQL's children: each starts its own session.
        pid = self.pid
        return [*_children(pid), pid] if pid else []


def _poll(condition: Callable[[], bool], timeout_seconds: float) -> bool:
    deadline = time.monotonic() + timeout_seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True


def _send(pids: list[int], number: signal.Signals) -> None:
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, number)


def _birth(pid: int) -> str | None:
    """When a live process began: with its ID, that names it for good."""
    if not _PROC.is_dir():
        state, _, began = _ask("ps", "-o", "stat=,lstart=", "-p", str(pid)).partition(" ")
        return began.strip() if state and not state.startswith("Z") else None
    fields = _stat(pid)
    # A JVM's first thread turns zombie while the others still hold its ports and locks.
    if not fields or (fields[0] in "ZX" and int(fields[17]) <= 1):
        return None
    return fields[19]


def _children(pid: int) -> list[int]:
    if not _PROC.is_dir():
        return [int(child) for child in _ask("pgrep", "-P", str(pid)).split()]
    everyone = (int(entry.name) for entry in _PROC.glob("[0-9]*"))
    return [other for other in everyone if _stat(other)[1:2] == [str(pid)]]


def _stat(pid: int) -> list[str]:
    """The fields after the name: 0 is the state, 1 the parent, 17 threads, 19 the start time."""
    try:
        return (_PROC / f"{pid}/stat").read_text(errors="replace").rpartition(")")[2].split()
    except OSError:
        return []


def _ask(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()
