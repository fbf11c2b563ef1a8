"""A partition's values as of its head: in the cache, the unflushed changes or the store."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from cachetools import LRUCache

from projections import fold
from projections.layout import HOT_LETTERS, Values, decode_value
from sequencer.engine.settings import EngineSettings
from storage_adapters.events.event import Entry
from storage_adapters.ports import START, Checkpoint, PLog, Snapshot, Store

MAX_UNFLUSHED_BYTES = 16 * 1024 * 1024
# Larger values are read from the store each time, so that counting entries bounds the memory.
_MAX_CACHED_BYTES = 1024


class Stale(Exception):
    """Memory and the store no longer fit together: actualize."""


class Behind(Exception):
    """Another writer has flushed events beyond the head: catch up. Memory is still good."""


class State:
    """Only events that are in the log are committed here, by one task at a time.

    The store holds everything before `base`. The changes from there to `head` are unflushed.

    Other writers flush too, so the store's checkpoint can turn up in four places:

    - At `base`, or further on along the events that were committed here. Then `base` moves there,
      and what the store now holds need not be flushed again.
    - A little beyond `head`. Then `base` moves there on trust, and the state is `behind`: it reads
      and flushes nothing until the log has led it to that very checkpoint.
    - Far beyond `head`, where starting from the store is quicker than catching up: stale.
    - Anywhere else. The store has lost data, or belongs to another history: stale.
    """

    def __init__(
        self,
        log: PLog | None,
        store: Store,
        partition: int,
        settings: EngineSettings,
        on_change: Callable[[], None],
        *,
        read_only: bool = False,
    ) -> None:
        """`log` is None for a user's own, which has one writer and shows only durable events.

        `on_change` is called when a flush has made room, or the state is stale or behind.
        """
        self.store = store
        self.partition = partition
        self.settings = settings
        self.base = self.head = self._durable = START
        self.stale = True
        self.cache: LRUCache[str, Any] = LRUCache(settings.cache_size)
        self.unflushed: Values = {}
        self.cache_hits = self.cache_misses = 0
        #: The flusher waits for these: there is something to flush, and half a limit is passed.
        self.dirty = asyncio.Event()
        self.urgent = asyncio.Event()
        #: Whether a limit on what is unflushed has been passed.
        self.full = False
        #: Whether other writers have been seen.
        self.shared = False
        self._log = log
        self._on_change = on_change
        self.read_only = read_only
        self._generation = 0
        self._time_ms = 0
        #: For each unflushed key, the head's offset after its last change.
        self._changed_at: dict[str, int] = {}
        #: The digest of each checkpoint from `base` to `head`, by offset.
        self._digests: dict[int, str] = {}
        #: The head's offset after each unflushed commit, and the commit's bytes.
        self._sizes: deque[tuple[int, int]] = deque()
        self._unflushed_bytes = 0
        # `commit_cached` calls `_weigh` only from this offset on: no limit can be reached sooner.
        self._weigh_at = 0
        self._flush_lock = asyncio.Lock()

    @property
    def label(self) -> str:
        return f"partition {self.partition} of {self.settings.name}"

    @property
    def behind(self) -> bool:
        return self.head.offset < self.base.offset

    @property
    def durable(self) -> Checkpoint:
        """The furthest point ever known to be durable. The log must never lose it."""
        if self._log is None and self.head.offset > self._durable.offset:
            self._durable = self.head
        return self._durable

    def mark_durable(self, checkpoint: Checkpoint) -> None:
        if checkpoint.offset > self._durable.offset:
            self._durable = checkpoint

    def invalidate(self) -> None:
        self.stale = True
        self._on_change()

    async def restart_from(self, stored: Snapshot) -> None:
        """Drop all memory, and stand where the store stands."""
        async with self._flush_lock:
            self.head = stored.checkpoint
            self._generation = stored.generation
            self.cache = LRUCache(self.settings.cache_size)
            self._move_base(stored.checkpoint)
            self.stale = False

    async def read(
        self, keys: Iterable[str], *, ask_store: bool = False, keep_absent: bool = False
    ) -> Values:
        """The values at the head, with at most one store read. Callers must not alter them.

        With `keep_absent`, the cache also notes which of the keys have no value.
        """
        values: Values = {}
        missing = []
        cache, unflushed = self.cache, self.unflushed
        for key in keys:
            if key in unflushed:
                values[key] = unflushed[key]
            elif key in cache:
                values[key] = cache[key]
            elif key not in values:
                values[key] = None
                missing.append(key)
        self.cache_hits += len(values) - len(missing)
        if missing or ask_store:
            found = await self._read_store(missing)
            for key in missing:
                hot = key[0] in HOT_LETTERS
                self.cache_misses += hot
                if (data := found.get(key)) is not None:
                    values[key] = decode_value(key, data)
                if hot or (keep_absent if data is None else len(data) <= _MAX_CACHED_BYTES):
                    cache[key] = values[key]
        return values

    def commit(
        self, changes: Values, head: Checkpoint, entries: Sequence[Entry] = (), time_ms: int = 0
    ) -> None:
        """Take in the changes of the events up to `head`."""
        cache = self.cache
        for key, value in changes.items():
            if key[0] in HOT_LETTERS:
                cache[key] = value
            elif key in cache:
                del cache[key]
        self.unflushed.update(changes)
        self._changed_at.update(dict.fromkeys(changes, head.offset))
        self._time_ms = time_ms
        self._move_head(head, entries)

    def commit_cached(self, key: str, value: Any, head: Checkpoint) -> None:
        """`commit` for one value that was altered in place, in the cache too if it is there."""
        self.unflushed[key] = value
        self.head = head
        self._changed_at[key] = offset = head.offset
        if offset >= self._weigh_at:
            self._weigh()

    def pass_over(self, changed: Iterable[str], entries: Sequence[Entry]) -> None:
        """While behind, go past events that the store holds, forgetting the keys they changed."""
        for key in changed:
            self.cache.pop(key, None)
        self._move_head(Checkpoint.after(entries[-1]), entries)

    async def require_durable(self, head: Checkpoint) -> None:
        """Call before telling anybody of events that were only read from the log."""
        if self._log and head.offset > self._durable.offset:
            await self._log.require_durable(self.partition, head)
            self.mark_durable(head)

    async def another_flushes(self) -> bool:
        """Whether the store has moved on since this writer last looked."""
        return self.shared and await self.look_at_store()

    async def look_at_store(self) -> bool:
        """Follow the store's checkpoint, and say whether it has moved. Raises `Stale`."""
        if self.stale:
            return False
        async with self._flush_lock:
            base = self.base
            self._follow(await self.store.read(self.partition, []), base)
            return self.base is not base

    async def flush(self) -> None:
        """Bring the store up to the head, in atomic and conditional steps."""
        async with self._flush_lock:
            goal = self.head.offset
            try:
                # A step that does not apply has met another writer's flush, and moves the base.
                while self.base.offset < goal and not (self.stale or self.read_only):
                    await self._flush_step()
            finally:
                self._weigh()
        self._on_change()

    async def _flush_step(self) -> None:
        flush = fold.as_flush(
            self.unflushed,
            base=self.base,
            to=self.head,
            generation=self._generation,
            now_ms=self._time_ms,
        )
        await self.require_durable(flush.to)  # A failover must not leave the store ahead.
        self._follow(await self.store.flush(self.partition, flush), flush.base)

    async def _read_store(self, keys: list[str]) -> dict[str, bytes]:
        head, cache = self.head, self.cache
        while not self.behind:
            base = self.base
            stored = await self.store.read(self.partition, keys)
            if self.head is not head or self.cache is not cache:
                raise Stale  # The state has moved during the read, so its values may be old.
            if self._follow(stored, base) and not self.behind:
                return stored.values
        raise Behind

    def _follow(self, stored: Snapshot, base_then: Checkpoint) -> bool:
        """Move the base to the store's checkpoint. False if the base is already further on."""
        at = stored.checkpoint
        if stored.generation != self._generation or at.offset < base_then.offset:
            fits = False
        elif at.offset < self.base.offset:
            return False
        elif at.offset == self.base.offset:
            fits = at.digest == self.base.digest
        elif at.offset <= self.head.offset:
            fits = at.digest == self._digests.get(at.offset, "")
        else:
            near = at.offset - self.head.offset <= self.settings.max_unflushed_events
            fits = near and self._log is not None and not self.behind
        if not fits:
            self.invalidate()
            raise Stale
        if at.offset > self.base.offset:
            self._move_base(at)
            self._on_change()
        return True

    def _move_head(self, head: Checkpoint, entries: Sequence[Entry]) -> None:
        was_behind, size_bytes, digests = self.behind, 0, self._digests
        for entry in entries:
            digests[entry.offset + 1] = entry.digest
            size_bytes += len(entry.data)
        if size_bytes:
            self._sizes.append((head.offset, size_bytes))
            self._unflushed_bytes += size_bytes
        self.head = head
        if not was_behind:
            self._weigh()
        elif self.behind or digests.get(self.base.offset) == self.base.digest:
            self._move_base(self.base)
        else:
            self.invalidate()

    def _move_base(self, base: Checkpoint) -> None:
        """Drop the unflushed changes that the store holds as of `base`."""
        self.base, offset = base, base.offset
        if offset >= self.head.offset:
            self.unflushed, self._changed_at, self._digests = {}, {}, {}
            self._sizes.clear()
            self._unflushed_bytes = 0
        else:
            self._changed_at = {key: at for key, at in self._changed_at.items() if at > offset}
            self.unflushed = {key: self.unflushed[key] for key in self._changed_at}
            self._digests = {at: digest for at, digest in self._digests.items() if at > offset}
            while self._sizes and self._sizes[0][0] <= offset:
                self._unflushed_bytes -= self._sizes.popleft()[1]
        self._weigh()

    def _weigh(self) -> None:
        events = max(0, self.head.offset - self.base.offset)
        values = len(self.unflushed)
        max_events = self.settings.max_unflushed_events
        max_values = self.settings.max_unflushed_values
        load = max(
            events / max_events, values / max_values, self._unflushed_bytes / MAX_UNFLUSHED_BYTES
        )
        share = 1 if load > 0.5 else 2
        room = min(max_events // share - events, max_values // share - values)
        self._weigh_at = self.head.offset + (room if events else 0)
        self.full = load > 1 and not self.read_only
        if events and not (self.stale or self.read_only):
            self.dirty.set()
        else:
            self.dirty.clear()
        if load > 0.5:
            self.urgent.set()
        else:
            self.urgent.clear()
