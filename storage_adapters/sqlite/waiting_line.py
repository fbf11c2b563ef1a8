"""The queue in which the writers of a partition wait for their turn.

It is a small file with one ticket per writer, and the lowest ticket has the turn, as in Lamport's
bakery. A writer sleeps on a named pipe of its own, which an event loop can watch. Whoever leaves
wakes the next writer, and also the one after, who can get ready meanwhile.

Nothing is ever locked for a turn, so a writer that is gone is simply struck off: at once if nobody
reads its pipe, and after `MAX_TURN_SECONDS` if it is frozen. In a rare race two writers both think
that it is their turn, and one of them loses its append.
"""

import asyncio
import errno
import os
import sys
from array import array
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress

from storage_adapters.clocks import monotonic
from storage_adapters.ports import MAX_TURN_SECONDS

if sys.platform != "win32":
    import fcntl

_MAX_WRITERS = 1024
_TICKET_BYTES = 8
# How soon a waiter notices that the writer in front was killed.
_LOOK_SECONDS = 0.05


class Waiter:
    """One writer's entry in a queue, and its pipe. Raises `OSError` if it cannot have one."""

    def __init__(self, prefix: str) -> None:
        self.has_turn = False
        self._ticket = 0  # 0 means that this writer neither waits nor has the turn.
        self._prefix = prefix
        self._pid = os.getpid()
        os.makedirs(os.path.dirname(prefix), exist_ok=True)
        with ExitStack() as undo:
            self._queue = os.open(f"{prefix}.queue", os.O_RDWR | os.O_CREAT, 0o666)
            undo.callback(os.close, self._queue)
            fcntl.flock(self._queue, fcntl.LOCK_EX | fcntl.LOCK_NB)
            try:
                self._index, self._pipe = self._claim_a_pipe()
            finally:
                fcntl.flock(self._queue, fcntl.LOCK_UN)
            self._write(self._index, 0)
            undo.pop_all()

    def is_deleted(self) -> bool:
        return os.fstat(self._queue).st_nlink == 0

    def anybody_waits(self) -> bool:
        return any(self._tickets())

    async def wait(self, get_ready: Callable[[], Awaitable[object]] | None) -> None:
        """Return once it is this writer's turn."""
        self._ticket = max(self._tickets(), default=0) + 1
        # Where tickets cannot be written, as on a full disk, nobody may wait for one to go.
        writable = self._write(self._index, self._ticket)
        mine, first, first_since = (self._ticket, self._index), (0, 0), 0.0
        while writable and (ahead := [each for each in self._line() if each < mine]):
            if ahead[0] != first:
                first, first_since = ahead[0], monotonic()
            if len(ahead) == 1 and get_ready:
                await get_ready()
                get_ready = None
            elif await self._sleep() or first not in self._line():
                continue
            elif monotonic() - first_since > MAX_TURN_SECONDS or not self._wake(first[1], b""):
                writable = self._write(first[1], 0)
                self._wake_next()
        self.has_turn = True

    def leave(self) -> None:
        if self._ticket and self._pid == os.getpid():
            self._ticket, self.has_turn = 0, False
            self._write(self._index, 0)
            self._wake_next()

    def close(self) -> None:
        self.leave()
        os.close(self._pipe)
        os.close(self._queue)
        self._pipe = self._queue = -1

    def _claim_a_pipe(self) -> tuple[int, int]:
        for index in range(_MAX_WRITERS):
            with suppress(FileExistsError):
                os.mkfifo(f"{self._prefix}.{index}")
            if not self._wake(index, b""):
                return index, os.open(f"{self._prefix}.{index}", os.O_RDWR | os.O_NONBLOCK)
        raise OSError("too many writers")

    def _tickets(self) -> "array[int]":
        data = os.pread(self._queue, _MAX_WRITERS * _TICKET_BYTES, 0)
        return array("Q", data[: len(data) // _TICKET_BYTES * _TICKET_BYTES])

    def _line(self) -> list[tuple[int, int]]:
        """The ticket and the index of each writer who waits or has the turn, in order."""
        return sorted([(ticket, index) for index, ticket in enumerate(self._tickets()) if ticket])

    def _write(self, index: int, ticket: int) -> bool:
        try:
            os.pwrite(self._queue, array("Q", [ticket]), index * _TICKET_BYTES)
        except (OSError, OverflowError):
            return False  # If the disk is full, the append reports that.
        return True

    def _wake_next(self) -> None:
        woken = 0
        for _, index in self._line():
            if not self._wake(index, b"."):
                self._write(index, 0)
            elif (woken := woken + 1) == 2:
                return

    def _wake(self, index: int, message: bytes) -> bool:
        """False if the writer is gone."""
        try:
            pipe = os.open(f"{self._prefix}.{index}", os.O_WRONLY | os.O_NONBLOCK)
        except OSError as error:
            return error.errno not in (errno.ENXIO, errno.ENOENT)
        try:
            if message:
                os.write(pipe, message)
        except OSError:
            pass  # The writer's pipe is full, so the writer will wake anyway.
        finally:
            os.close(pipe)
        return True

    async def _sleep(self) -> bool:
        """Whether somebody woke this writer."""
        loop = asyncio.get_running_loop()
        woken: asyncio.Future[bool] = loop.create_future()

        def wake(by_pipe: bool) -> None:
            if not woken.done():
                woken.set_result(by_pipe)

        timer = loop.call_later(_LOOK_SECONDS, wake, False)
        loop.add_reader(pipe := self._pipe, wake, True)
        try:
            if await woken:
                with suppress(BlockingIOError):
                    os.read(pipe, 4096)
            return woken.result()
        finally:
            timer.cancel()
            loop.remove_reader(pipe)
