"""Replays the log from the store's checkpoint until memory agrees with the log."""

import asyncio
import logging
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Protocol

from msgspec import Struct

from projections import fold
from projections.layout import Values
from sequencer.engine.state import Stale, State
from storage_adapters.events.event import Entry, Event
from storage_adapters.ports import START, Checkpoint

logger = logging.getLogger("sequencer")


class Page(Struct):
    """Consecutive events, and the checkpoint after them."""

    events: list[Event]
    end: Checkpoint
    size_bytes: int = 0
    #: As the log holds them, if it is a PLog.
    entries: list[Entry] = []


class Source(Protocol):
    """A partition's log, as the actualizer needs it."""

    async def require(self, checkpoint: Checkpoint, whose: str) -> None:
        """Raise `LogMismatch` unless the log holds the event before `checkpoint`."""

    def pages(self, after: Checkpoint) -> AsyncGenerator[Page, None]:
        """Every event from `after` to the end. Raises rather than skips."""


class Actualizer:
    def __init__(self, state: State, source: Source) -> None:
        self._state = state
        self._source = source
        # The furthest point ever seen, so that a log and a store that go back together are caught.
        self._seen = START

    async def actualize(self) -> None:
        """Drop memory and replay. On any error the state stays stale."""
        state = self._state
        clock = asyncio.get_running_loop().time
        started = clock()
        state.stale = True
        if state.head.offset > self._seen.offset:
            self._seen = state.head
        stored = await state.store.read(state.partition, [])
        await self._source.require(stored.checkpoint, f"the store at {state.store.address}")
        if self._seen != stored.checkpoint:
            await self._source.require(self._seen, "this process")
        await state.restart_from(stored)
        first = stored.checkpoint.offset
        replayed = await self.catch_up()
        seconds = clock() - started
        logger.info(
            "%s actualized from offset %d to %d: %d events replayed in %.3f s",
            state.label,
            first,
            state.head.offset,
            replayed,
            seconds,
            extra={"partition": state.partition, "replayed": replayed, "seconds": seconds},
        )

    async def catch_up(self) -> int:
        """Replay what follows the head, and return the number of events."""
        state = self._state
        first = state.head.offset
        try:
            async with aclosing(self._source.pages(state.head)) as pages:
                async for page in pages:
                    # On a long way, look whether another writer's flush offers a short cut.
                    await self._apply(page, ask_store=state.head.offset > first)
        except BaseException:
            state.stale = True
            raise
        return state.head.offset - first

    async def _apply(self, page: Page, *, ask_store: bool) -> None:
        state = self._state
        if state.full:
            await state.flush()
        if state.stale:
            raise Stale
        keys = dict.fromkeys(key for event in page.events for key in fold.needs(event))
        before = await state.read(keys, ask_store=ask_store)
        changes: Values = {}
        for event in page.events:
            fold.apply(event, before, changes)
        state.commit(changes, page.end, time_ms=page.events[-1].time_ms, size_bytes=page.size_bytes)
        await asyncio.sleep(0)  # Other partitions must not wait for a long replay.
