"""Replays the log from the store's checkpoint until memory agrees with the log."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Protocol

from msgspec import Struct

from projections import fold
from projections.layout import Values
from sequencer.engine.archive.loading import is_loading
from sequencer.engine.state import Behind, Stale, State
from sequencer.errors import LogDamaged, LogMismatch
from storage_adapters.events.event import Entry, Event
from storage_adapters.loggers import logger
from storage_adapters.ports import PAGE_ITEMS, Checkpoint, Snapshot


class Page(Struct):
    """Consecutive events, and the checkpoint after them."""

    events: list[Event]
    end: Checkpoint
    #: The events as a PLog stores them. A user's own log has no entries.
    entries: list[Entry] = []


class ReplayableLog(Protocol):
    """A partition's log, as the actualizer needs it."""

    async def require(self, checkpoint: Checkpoint, whose: str) -> None:
        """Raise `LogMismatch` unless the log holds the event before `checkpoint`."""

    async def require_seen(self, checkpoint: Checkpoint) -> None:
        """`require` for a point that this process has been at."""

    async def require_complete(self) -> None:
        """Raise `LogMismatch` while a copy is filling the log, or it is behind its archive."""

    async def load_snapshot(self, state: State, stored: Snapshot) -> bool:
        """Fill a store that is lost or half loaded. True if the store must be read again."""

    def pages(self, after: Checkpoint) -> AsyncGenerator[Page, None]:
        """Every event from `after` to the end. Raises rather than skips."""


class Actualizer:
    def __init__(self, state: State, log: ReplayableLog) -> None:
        self._state = state
        self._log = log

    async def actualize(self) -> None:
        """Drop memory and replay. On any error the state stays stale."""
        state = self._state
        clock = asyncio.get_running_loop().time
        started = clock()
        state.stale = True
        stored = await self._checked_store()
        while await self._log.load_snapshot(state, stored):
            stored = await self._checked_store()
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

    async def _checked_store(self) -> Snapshot:
        """Where the store stands, provided that the log has lost nothing that anybody has seen."""
        state = self._state
        stored = await state.store.read(state.partition, [])
        if not is_loading(stored.checkpoint):
            await self._log.require(stored.checkpoint, f"the store at {state.store.address}")
        if state.durable != stored.checkpoint:  # Log and store may both have been restored.
            await self._log.require_seen(state.durable)
        await self._log.require_complete()
        return stored

    async def _require_same_log(self) -> None:
        """Raise `Stale` if a failover has dropped replayed events that were not durable yet.

        Nobody was told of those events, so the error that their loss causes is a false alarm.
        """
        state = self._state
        if state.head.offset > state.durable.offset:
            try:
                await self._log.require_seen(state.head)
            except LogMismatch:
                raise Stale from None

    async def catch_up(self, pages: AsyncGenerator[Page, None] | None = None) -> int:
        """Replay the `pages` that follow the head, and return the number of events."""
        state = self._state
        first = state.head.offset
        try:
            while True:
                due = state.base
                async with aclosing(pages or self._log.pages(state.head)) as tail:
                    async for page in tail:
                        # In a long replay, another writer may have flushed further meanwhile.
                        long_way = state.head.offset - first >= PAGE_ITEMS
                        await self._apply(page, ask_store=long_way)
                        if long_way:
                            await asyncio.sleep(0)  # A long replay must not block other tasks.
                if state.stale or state.head.offset < due.offset:
                    raise Stale  # The store holds events that the log does not.
                if not state.behind:
                    return state.head.offset - first
                pages = None
        except BaseException as error:
            state.stale = True
            if isinstance(error, LogDamaged | LogMismatch):
                await self._require_same_log()
            raise

    async def _apply(self, page: Page, *, ask_store: bool) -> None:
        state = self._state
        if state.full:
            await state.flush()
        while page.events:
            if state.stale:
                raise Stale
            if state.behind:
                page = self._pass_over(page)
                continue
            try:
                before = await state.read(_needs(page.events), ask_store=ask_store)
            except Behind:
                continue
            changes = _fold(page.events, before)
            state.commit(changes, page.end, page.entries, page.events[-1].time_ms)
            break

    def _pass_over(self, page: Page) -> Page:
        """Go past the events that another writer has flushed, and return the rest."""
        base = self._state.base.offset
        events = [event for event in page.events if event.offset < base]
        entries = [entry for entry in page.entries if entry.offset < base]
        if not entries:
            raise Stale  # The store's checkpoint lies in a hole of the log.
        # Which keys an event changes does not depend on their values.
        self._state.pass_over(_fold(events, _needs(events)), entries)
        return Page(page.events[len(events) :], page.end, page.entries[len(entries) :])


def _needs(events: list[Event]) -> Values:
    return dict.fromkeys(key for event in events for key in fold.needs(event))


def _fold(events: list[Event], before: Values) -> Values:
    changes: Values = {}
    for event in events:
        fold.apply(event, before, changes)
    return changes
