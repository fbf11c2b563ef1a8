"""Fair turns among the writers of one file. Safety never depends on them.

A partition's queue is a small file with one ticket per writer, and the lowest ticket has the turn,
as in Lamport's bakery. A writer sleeps on a named pipe of its own, which an event loop can watch.
Whoever leaves wakes the next writer, and also the one after, who can get ready meanwhile.

Nothing is ever locked for a turn, so a writer that is gone is simply struck off: at once if nobody
reads its pipe, and after `MAX_TURN_SECONDS` if it is frozen. In a rare race two writers both think
that it is their turn, and one of them loses its append. The files appear at the first clash.
"""

import asyncio
import errno
import os
import sys
from array import array
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path

from storage_adapters.ports import MAX_TURN_SECONDS, after_random_pause

if sys.platform != "win32":
    import fcntl

_MAX_WRITERS = 1024
_TICKET_BYTES = 8
# How soon a waiter notices that the writer in front was killed.
_LOOK_SECONDS = 0.05


class Turns:
    def __init__(self, database: Path, log: int) -> None:
        self._prefix = f"{database}-turns/{log}"
        self._places: dict[int, _Place] = {}

    def is_anothers(self, partition: int) -> bool:
        """Whether another writer has the turn, or waits for it."""
        place = self._places.get(partition)
        if place is None and os.access(f"{self._prefix}-{partition}.queue", os.F_OK):
            place = self._place(partition)
        return place is not None and not place.ticket and place.others_wait()

    @asynccontextmanager
    async def take(
        self, partition: int, get_ready: Callable[[], Awaitable[object]] | None
    ) -> AsyncIterator[None]:
        place = self._place(partition)
        if place is None or place.ticket:
            async with after_random_pause():
                yield
            return
        try:
            await place.wait(get_ready)
            yield
        finally:
            place.leave()

    def end(self, partition: int) -> None:
        """Pass the turn on, if this writer has it."""
        if (place := self._places.get(partition)) and place.has_turn:
            place.leave()

    def close(self) -> None:
        while self._places:
            self._places.popitem()[1].close()

    def _place(self, partition: int) -> "_Place | None":
        """None where there can be no queue, such as in another user's folder."""
        place = self._places.get(partition)
        if place and not place.ticket and place.is_deleted():
            self._places.pop(partition).close()
        if partition not in self._places and sys.platform != "win32":
            with suppress(OSError):
                self._places[partition] = _Place(f"{self._prefix}-{partition}")
        return self._places.get(partition)


if sys.platform != "win32":

    class _Place:
        """One writer's entry in a queue, and its pipe."""

        def __init__(self, prefix: str) -> None:
            #: 0 while this writer neither waits nor has the turn.
            self.ticket = 0
            self.has_turn = False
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
                undo.callback(os.close, self._pipe)
                self._write(self._index, 0)
                undo.pop_all()

        def is_deleted(self) -> bool:
            return os.fstat(self._queue).st_nlink == 0

        def others_wait(self) -> bool:
            return any(self._tickets())

        async def wait(self, get_ready: Callable[[], Awaitable[object]] | None) -> None:
            clock = asyncio.get_running_loop().time
            self.ticket = max(self._tickets(), default=0) + 1
            self._write(self._index, self.ticket)
            first, first_since = (0, 0), 0.0
            while ahead := [each for each in self._line() if each < (self.ticket, self._index)]:
                if ahead[0] != first:
                    first, first_since = ahead[0], clock()
                if get_ready and len(ahead) == 1:
                    await get_ready()
                    get_ready = None
                elif not await self._sleep() and (
                    clock() - first_since > MAX_TURN_SECONDS or not self._wake(first[1], b"")
                ):
                    self._write(first[1], 0)
                    self._wake_next()
            self.has_turn = True

        def leave(self) -> None:
            if self.ticket and self._pid == os.getpid():
                self.ticket, self.has_turn = 0, False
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
            return sorted((ticket, at) for at, ticket in enumerate(self._tickets()) if ticket)

        def _write(self, index: int, ticket: int) -> None:
            with suppress(OSError, OverflowError):  # A full disk is the append's to report.
                os.pwrite(self._queue, array("Q", [ticket]), index * _TICKET_BYTES)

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
                pass  # Its pipe is full, so it will wake.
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
