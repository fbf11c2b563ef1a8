"""The queue in which the writers of a partition wait for their turn.

It is a small file with one ticket per writer, and the lowest ticket has the turn, as in Lamport's
bakery. A writer sleeps on a named pipe of its own, which an event loop can watch. Whoever leaves
wakes the next writer, and also the one after, who can get ready meanwhile.

Nothing is ever locked for a turn, so a writer that is gone is simply struck off: at once if nobody
reads its pipe, and after `MAX_TURN_SECONDS` if it is frozen. In a rare race two writers both think
that it is their turn, and one of them loses its append.

A switch between processes costs more than an append. So a writer that calls in a tight loop keeps
its turn for a few appends, on a special ticket that the next writer strikes off very soon.
"""

import asyncio
import errno
import os
import sys
from array import array
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from time import monotonic

from storage_adapters.ports import MAX_TURN_SECONDS

if sys.platform != "win32":
    import fcntl

_MAX_WRITERS = 1024
_TICKET_BYTES = 8
# How soon a waiter notices that the writer in front was killed.
_LOOK_SECONDS = 0.05

_KEPT = 1  # The ticket of a kept turn. Those of waiters are higher.
_KEEP_SECONDS = 0.0035
_MAX_KEPT_SECONDS = 0.006
# A writer is in a tight loop once it has come back this soon, this many times more often than not.
_SOON_SECONDS = 0.001
_LOOP_SCORE = 8


class Place:
    """One writer's entry in a queue, and its pipe. Raises `OSError` if it cannot have one."""

    def __init__(self, prefix: str) -> None:
        self.has_turn = self.keeps_turn = False
        self._ticket = 0  # While this writer neither waits nor has the turn.
        self._began = self._ended = 0.0
        self._score = 0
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
        soon = monotonic() - self._ended < _SOON_SECONDS
        self._score = min(self._score + 1, 2 * _LOOP_SCORE) if soon else max(self._score - 4, 0)
        tickets = self._tickets()
        if self.keeps_turn:
            self.keeps_turn = False
            if _KEPT in tickets[self._index : self._index + 1]:
                return
            self.has_turn, self._score = False, 0  # It was struck off, and has held the others up.
        self._ticket = max(_KEPT, max(tickets, default=0)) + 1
        self._write(self._index, self._ticket)
        first, first_since = (0, 0), 0.0
        while ahead := [each for each in self._line() if each < (self._ticket, self._index)]:
            if ahead[0] != first:
                first, first_since = ahead[0], monotonic()
            is_next = len(ahead) == 1
            if is_next and get_ready:
                await get_ready()
                get_ready = None
                continue
            limit = _MAX_KEPT_SECONDS if is_next and first[0] == _KEPT else MAX_TURN_SECONDS
            if await self._sleep(min(limit, _LOOK_SECONDS)) or first not in self._line():
                continue
            if monotonic() - first_since > limit or not self._wake(first[1], b""):
                self._write(first[1], 0)
                self._wake_next(2)
        self.has_turn, self._began = True, monotonic()

    def pass_on(self) -> None:
        """After an append: leave, or keep the turn for one more."""
        self._ended = monotonic()
        if self._score < _LOOP_SCORE or self._ended - self._began > _KEEP_SECONDS:
            self.leave()
            return
        self.keeps_turn = True
        if self._ticket != _KEPT:
            self._ticket = _KEPT
            self._write(self._index, _KEPT)
            self._wake_next(1)  # It must now watch the time.

    def leave(self) -> None:
        if self._ticket and self._pid == os.getpid():
            self._ticket, self.has_turn, self.keeps_turn = 0, False, False
            self._write(self._index, 0)
            self._wake_next(2)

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

    def _write(self, index: int, ticket: int) -> None:
        with suppress(OSError, OverflowError):  # A full disk is the append's to report.
            os.pwrite(self._queue, array("Q", [ticket]), index * _TICKET_BYTES)

    def _wake_next(self, count: int) -> None:
        for _, index in self._line():
            if index == self._index:
                continue
            if not self._wake(index, b"."):
                self._write(index, 0)
            elif not (count := count - 1):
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
            pass  # Its pipe is full, so it will wake.
        finally:
            os.close(pipe)
        return True

    async def _sleep(self, seconds: float) -> bool:
        """Whether somebody woke this writer."""
        loop = asyncio.get_running_loop()
        woken: asyncio.Future[bool] = loop.create_future()

        def wake(by_pipe: bool) -> None:
            if not woken.done():
                woken.set_result(by_pipe)

        timer = loop.call_later(seconds, wake, False)
        loop.add_reader(pipe := self._pipe, wake, True)
        try:
            if await woken:
                with suppress(BlockingIOError):
                    os.read(pipe, 4096)
            return woken.result()
        finally:
            timer.cancel()
            loop.remove_reader(pipe)
