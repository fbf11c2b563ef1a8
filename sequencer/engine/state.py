"""A partition's values as of its head: in the cache, the unflushed changes or the store."""

import asyncio
from collections.abc import Callable, Iterable
from typing import Any

from cachetools import LRUCache

from projections import fold
from projections.layout import HOT_LETTERS, Values, decode_value
from sequencer.engine.settings import EngineSettings
from storage_adapters.ports import START, Checkpoint, Snapshot, Store

MAX_UNFLUSHED_BYTES = 16 * 1024 * 1024
# Larger values are read from the store each time, so that counting entries bounds the memory.
_MAX_CACHED_BYTES = 1024


class Stale(Exception):
    """Memory and the store no longer fit together: actualize."""


class State:
    """Only durable events are committed here, by one task at a time.

    The store holds everything before `base`. The changes from there to `head` are unflushed.
    """

    def __init__(
        self,
        store: Store,
        partition: int,
        settings: EngineSettings,
        on_change: Callable[[], None],
        *,
        read_only: bool = False,
    ) -> None:
        """`on_change` is called when a flush has made room, or the state has gone stale."""
        self.store = store
        self.partition = partition
        self.settings = settings
        self.base = self.head = START
        self.stale = True
        self.cache: LRUCache[str, Any] = LRUCache(settings.cache_size)
        self.cache_hits = self.cache_misses = 0
        #: What the flusher waits for: something to flush, and half of any limit.
        self.dirty = asyncio.Event()
        self.urgent = asyncio.Event()
        #: Whether a limit on what is unflushed has been passed.
        self.full = False
        self._on_change = on_change
        self._read_only = read_only
        self._generation = 0
        self._time_ms = 0
        self._unflushed: Values = {}
        self._flushing: Values = {}
        self._unflushed_bytes = 0
        # Until the head is here, events of one value each cannot change what `_weigh` has found.
        self._weigh_at = 0
        self._flush_lock = asyncio.Lock()

    @property
    def label(self) -> str:
        return f"partition {self.partition} of {self.settings.name}"

    def invalidate(self) -> None:
        self.stale = True
        self._on_change()

    async def restart_from(self, stored: Snapshot) -> None:
        """Drop all memory, and stand where the store stands."""
        async with self._flush_lock:
            self.base = self.head = stored.checkpoint
            self._generation = stored.generation
            self.cache = LRUCache(self.settings.cache_size)
            self._unflushed = {}
            self._unflushed_bytes = self._weigh_at = 0
            self.stale = self.full = False

    async def read(self, keys: Iterable[str], *, ask_store: bool = False) -> Values:
        """The values at the head, with at most one store read. Callers must not alter them."""
        values: Values = {}
        missing = []
        cache, unflushed, flushing = self.cache, self._unflushed, self._flushing
        for key in keys:
            if key in cache:
                values[key] = cache[key]
                self.cache_hits += 1
                continue
            self.cache_misses += key[0] in HOT_LETTERS
            if key in unflushed:
                values[key] = unflushed[key]
            elif key in flushing:
                values[key] = flushing[key]
            else:
                values[key] = None
                missing.append(key)
        if missing or ask_store:
            for key, data in (await self._read_store(missing)).items():
                values[key] = decode_value(key, data)
                if len(data) <= _MAX_CACHED_BYTES or key[0] in HOT_LETTERS:
                    cache[key] = values[key]
        return values

    def commit(self, changes: Values, head: Checkpoint, *, time_ms: int, size_bytes: int) -> None:
        """Take in the changes of events that are durable in the log."""
        cache = self.cache
        for key, value in changes.items():
            if key[0] in HOT_LETTERS:
                cache[key] = value
            elif key in cache:
                del cache[key]
        self._unflushed.update(changes)
        self._unflushed_bytes += size_bytes
        self._time_ms = time_ms
        self.head = head
        self._weigh()

    def commit_cached(self, key: str, value: Any, head: Checkpoint) -> None:
        """`commit` for one value that was altered in place, and is in the cache already."""
        self._unflushed[key] = value
        self.head = head
        if head.offset >= self._weigh_at:
            self._weigh()

    async def flush(self) -> None:
        """Write the unflushed changes and the head to the store, in one conditional step."""
        async with self._flush_lock:
            self.dirty.clear()
            self.urgent.clear()
            if self.stale or self._read_only or self.head.offset == self.base.offset:
                return
            flush = fold.as_flush(
                self._unflushed,
                base=self.base.offset,
                to=self.head,
                generation=self._generation,
                now_ms=self._time_ms,
            )
            size_bytes = self._unflushed_bytes
            self._flushing, self._unflushed = self._unflushed, {}
            try:
                stored = await self.store.flush(self.partition, flush)
                self._require_fit(stored, flush.to, highest=None)
                self.base = flush.to
                self._unflushed_bytes -= size_bytes
            except BaseException:
                self._unflushed = self._flushing | self._unflushed
                raise
            finally:
                self._flushing = {}
                self._weigh()
        self._on_change()

    async def _read_store(self, keys: list[str]) -> dict[str, bytes]:
        base, head, cache = self.base, self.head, self.cache
        stored = await self.store.read(self.partition, keys)
        if self.head is not head or self.cache is not cache:
            raise Stale  # The caller was left behind, and what it read may be out of date.
        self._require_fit(stored, base, highest=head.offset)
        return stored.values

    def _require_fit(self, stored: Snapshot, lowest: Checkpoint, highest: int | None) -> None:
        """Below `lowest` the store has lost data. Above `highest` another writer is ahead."""
        at = stored.checkpoint
        if (
            stored.generation != self._generation
            or at.offset < lowest.offset
            or (at.offset == lowest.offset and at.digest != lowest.digest)
            or (highest is not None and at.offset > highest)
        ):
            self.invalidate()
            raise Stale

    def _weigh(self) -> None:
        events = self.head.offset - self.base.offset
        values = len(self._unflushed) + len(self._flushing)
        max_events = self.settings.max_unflushed_events
        max_values = self.settings.max_unflushed_values
        load = max(
            events / max_events, values / max_values, self._unflushed_bytes / MAX_UNFLUSHED_BYTES
        )
        share = 1 if load > 0.5 else 2
        room = min(max_events // share - events, max_values // share - values)
        self._weigh_at = self.head.offset + (room if events else 0)
        self.full = load > 1 and not self._read_only
        if events:
            self.dirty.set()
        if load > 0.5:
            self.urgent.set()
