"""Fair turns among the writers of one file. Safety never depends on them."""

import os
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from time import monotonic

from storage_adapters.ports import after_random_pause
from storage_adapters.sqlite.waiting_line import Place

# How often a writer looks whether a partition's queue has been made, or deleted.
_LOOK_SECONDS = 0.01


class Turns:
    def __init__(self, database: Path, log: int) -> None:
        self._prefix = f"{database}-turns/{log}"
        self._places: dict[int, Place] = {}
        self._in_use: set[int] = set()
        self._look_at: dict[int, float] = {}

    def is_anothers(self, partition: int) -> bool:
        """Whether another writer has the turn, or waits for it."""
        place = self._places.get(partition)
        if (now := monotonic()) >= self._look_at.get(partition, 0):
            self._look_at[partition] = now + _LOOK_SECONDS
            if place or os.access(f"{self._prefix}-{partition}.queue", os.F_OK):
                place = self._place(partition)
        return place is not None and not place.has_turn and place.anybody_waits()

    @asynccontextmanager
    async def take(
        self, partition: int, get_ready: Callable[[], Awaitable[object]] | None
    ) -> AsyncIterator[None]:
        place = self._place(partition)
        if place is None or partition in self._in_use:
            async with after_random_pause():
                yield
            return
        self._in_use.add(partition)
        try:
            await place.wait(get_ready)
            yield
        finally:
            self._in_use.discard(partition)
            place.leave()

    def end(self, partition: int) -> None:
        """Pass the turn on, if this writer has it."""
        if (place := self._places.get(partition)) and place.has_turn:
            place.leave()

    def close(self) -> None:
        while self._places:
            self._places.popitem()[1].close()

    def _place(self, partition: int) -> Place | None:
        """None where there can be no queue, such as in another user's folder."""
        place = self._places.get(partition)
        if place and place.is_deleted() and partition not in self._in_use:
            self._places.pop(partition).close()
        if partition not in self._places and sys.platform != "win32":
            with suppress(OSError):
                self._places[partition] = Place(f"{self._prefix}-{partition}")
        return self._places.get(partition)
