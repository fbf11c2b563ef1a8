"""Fair turns among the writers of one file. Safety never depends on them."""

import os
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from storage_adapters.clocks import monotonic
from storage_adapters.ports import after_random_pause
from storage_adapters.sqlite.waiting_line import Waiter

# How often a writer looks whether a partition's queue has been made, or deleted.
_LOOK_SECONDS = 0.01


class Turns:
    def __init__(self, database: Path, log: int) -> None:
        self._prefix = f"{database}-turns/{log}"
        self._waiters: dict[int, Waiter] = {}
        self._in_use: set[int] = set()
        self._look_at: dict[int, float] = {}

    def is_anothers(self, partition: int) -> bool:
        """Whether another writer has the turn, or waits for it."""
        waiter = self._waiters.get(partition)
        if (now := monotonic()) >= self._look_at.get(partition, 0):
            self._look_at[partition] = now + _LOOK_SECONDS
            if waiter or os.access(f"{self._prefix}-{partition}.queue", os.F_OK):
                waiter = self._waiter(partition)
        return waiter is not None and not waiter.has_turn and waiter.anybody_waits()

    @asynccontextmanager
    async def take(
        self, partition: int, get_ready: Callable[[], Awaitable[object]] | None
    ) -> AsyncIterator[None]:
        waiter = self._waiter(partition)
        if waiter is None or partition in self._in_use:
            async with after_random_pause():
                yield
            return
        self._in_use.add(partition)
        try:
            await waiter.wait(get_ready)
            yield
        finally:
            self._in_use.discard(partition)
            waiter.leave()

    def end(self, partition: int) -> None:
        """Pass the turn on, if this writer has it."""
        if (waiter := self._waiters.get(partition)) and waiter.has_turn:
            waiter.leave()

    def close(self) -> None:
        while self._waiters:
            self._waiters.popitem()[1].close()

    def _waiter(self, partition: int) -> Waiter | None:
        """None where there can be no queue, such as in another user's folder."""
        waiter = self._waiters.get(partition)
        if waiter and waiter.is_deleted() and partition not in self._in_use:
            self._waiters.pop(partition).close()
        if partition not in self._waiters and sys.platform != "win32":
            with suppress(OSError):
                self._waiters[partition] = Waiter(f"{self._prefix}-{partition}")
        return self._waiters.get(partition)
