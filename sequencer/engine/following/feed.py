"""The log's side of following: it answers each query with the next durable events.

Offsets have no holes, so the last event read says all about a partition, and its digest proves the
history. New events are found by polling the heads. A notification would cost every append, and
PostgreSQL's do not pass a transaction pooler.
"""

import asyncio
from collections.abc import Sequence
from contextlib import aclosing
from math import inf

from cachetools import LRUCache
from msgspec import Struct

from sequencer.engine.chain import Chain
from sequencer.engine.following.follower import Batch, BatchQuery, BatchReply
from sequencer.engine.following.logged_event import as_logged
from sequencer.engine.following.position import Position
from sequencer.errors import Closed, LogMismatch, Unavailable
from sequencer.inputs import check_integer
from storage_adapters.copy_marks import UNFINISHED, read_copy_mark
from storage_adapters.events.event import Entry, Event
from storage_adapters.events.notes import Resume, Seal
from storage_adapters.ports import PAGE_BYTES, START, Checkpoint, PLog

# A batch's partitions are read concurrently, and each holds up to a page in memory.
_PARTITIONS_PER_BATCH = 16
_RETRY_SECONDS = 0.1

_Heads = dict[int, Checkpoint]


class _Stretch(Struct):
    """Intact events, and the entry of each."""

    events: list[Event]
    entries: list[Entry]

    def keep_first(self, count: int) -> None:
        del self.events[count:], self.entries[count:]


class _Sealed(Struct):
    #: The partition's head when the seal was found.
    head: Checkpoint
    offset: int
    successor: str


class _Watch:
    """Polls the heads of some partitions, once for all who wait for them."""

    def __init__(self, log: PLog, partitions: Sequence[int], interval_seconds: float) -> None:
        self._log = log
        self._partitions = partitions
        self._interval_seconds = interval_seconds
        self._lock = asyncio.Lock()
        self._due = -inf
        self._heads: _Heads = {}

    async def now(self) -> _Heads:
        return dict(zip(self._partitions, await self._log.heads(self._partitions), strict=True))

    async def next_poll(self) -> _Heads:
        clock, before = asyncio.get_running_loop().time, self._heads
        async with self._lock:
            if self._heads is before:
                await asyncio.sleep(self._due - clock())
                self._due = clock() + self._interval_seconds
                self._heads = await self.now()
            return self._heads

    async def recent(self) -> _Heads:
        """The last poll's heads while they are fresh, so that catching up waits for no poll."""
        if self._heads and asyncio.get_running_loop().time() < self._due:
            return self._heads
        return await self.next_poll()


class Feed:
    def __init__(self, log: PLog, interval_seconds: float, patience_seconds: float) -> None:
        self._log = log
        self._patience_seconds = patience_seconds
        self._closed = False
        self._interval_seconds = interval_seconds
        # These three are caches: an entry that is missing is found again by reading the log.
        self._watches: LRUCache[Sequence[int], _Watch] = LRUCache(64)
        self._seals: dict[int, _Sealed] = {}
        #: Points that the log was seen to hold, each with the backend's position.
        self._held: LRUCache[tuple[int, str], Checkpoint] = LRUCache(1024 + 2 * log.partitions)

    async def read(self, query: BatchQuery, *, patient: bool = False) -> BatchReply:
        """If `patient`, it raises `Unavailable` only once that has lasted for a while."""
        clock = asyncio.get_running_loop().time
        deadline = inf
        while True:
            self._require_open()
            try:
                return await self._read(query)
            except Unavailable:
                deadline = min(deadline, clock() + self._patience_seconds)
                if not patient or clock() >= deadline:
                    raise
            await asyncio.sleep(_RETRY_SECONDS)

    def close(self) -> None:
        self._closed = True

    def _require_open(self) -> None:
        if self._closed:
            raise Closed("the connection is closed")

    async def _read(self, query: BatchQuery) -> BatchReply:
        position, watch = self._parse(query.after), self._watch(query.partitions)
        clock = asyncio.get_running_loop().time
        deadline = clock() + query.wait_seconds
        heads, checked = await (watch.recent() if query.wait_seconds else watch.now()), None
        while True:
            if heads != checked:
                for partition, head in heads.items():
                    await self._require_held(position, partition, head)
                shares, checked = self._share_out(position, heads, query.batch_size), heads
                if shares or self._successor(position, heads):
                    break
            if clock() >= deadline:
                break
            heads = await watch.next_poll()
            self._require_open()
        max_bytes = PAGE_BYTES // max(1, len(shares))
        reads = [self._stretch(at, position.at(at), n, max_bytes) for at, n in shares.items()]
        outcomes = await asyncio.gather(*reads, return_exceptions=True)
        stretches = {}
        for partition, outcome in zip(shares, outcomes, strict=True):
            if isinstance(outcome, BaseException):
                raise outcome
            self._cut_at_seal(partition, outcome, heads[partition])
            if outcome.events:
                stretches[partition] = outcome
        return self._reply(query, position, heads, stretches)

    def _parse(self, text: str | None) -> Position:
        position, log = Position.parse(text), self._log
        if position.points and position.partitions != log.partitions:
            raise LogMismatch(
                f"the position is from a log of {position.partitions} partitions, but the log at "
                f"{log.address} has {log.partitions}. A log that was spread anew has other "
                "offsets and digests: follow it from the start"
            )
        position.partitions = log.partitions
        return position

    def _watch(self, chosen: tuple[int, ...] | None) -> _Watch:
        partitions = tuple(sorted(set(chosen))) if chosen else range(self._log.partitions)
        for partition in (partitions[0], partitions[-1]):
            check_integer("partition", partition, 0, self._log.partitions - 1)
        if partitions not in self._watches:
            self._watches[partitions] = _Watch(self._log, partitions, self._interval_seconds)
        return self._watches[partitions]

    async def _require_held(self, position: Position, partition: int, head: Checkpoint) -> None:
        """Raise unless the log holds the position's point in this partition.

        Every partition is checked before any event is given, since any may show another history.
        """
        point = position.at(partition)
        if point == START:
            return
        known = self._held.get((partition, point.digest)) if point.offset < head.offset else head
        if known is None or not known.is_same_event(point):
            # The head alone proves no loss: it may be older than a position from another server.
            entry = await Chain(self._log, partition).entry(point.offset - 1)
            if entry is None or entry.digest != point.digest:
                raise await self._not_held(partition, point)
            known = Checkpoint.after(entry)
        position.points[partition] = self._held[partition, point.digest] = known

    async def _not_held(self, partition: int, point: Checkpoint) -> LogMismatch | Unavailable:
        # The mark is read before the event, or a copy that ends in between would seem a mismatch.
        copying = await read_copy_mark(self._log, partition) == UNFINISHED
        chain = Chain(self._log, partition)
        if copying or await chain.holds(Checkpoint(point.offset, point.digest)):
            return Unavailable(f"the copy to {chain.label} has not reached the position yet")
        end = (await self._log.head(partition)).offset - 1
        return LogMismatch(
            f"the follower has seen event {point.offset - 1} with digest {point.digest[:12]}, "
            f"which {chain.label}, ending at {end}, does not hold. It is another log, or has lost "
            "events: check the URL, or follow it from the start"
        )

    def _share_out(self, position: Position, heads: _Heads, size: int) -> dict[int, int]:
        """How many events to read of which partition: first of those that have waited longest."""
        shares: dict[int, int] = {}
        never_served = (at for at in heads if at not in position.points)
        for at in (*never_served, *position.points):
            if at in heads and len(shares) < _PARTITIONS_PER_BATCH:
                share = min(size, self._end(at, heads[at]) - position.at(at).offset)
                if share > 0:
                    shares[at], size = share, size - share
        return shares

    async def _stretch(
        self, partition: int, after: Checkpoint, count: int, max_bytes: int
    ) -> _Stretch:
        """Up to `count` durable events. It ends in an intact one, which a position can name."""
        chain, stretch = Chain(self._log, partition), _Stretch([], [])
        pages = chain.read(after, strict=False, last=after.offset + count - 1, max_bytes=max_bytes)
        async with aclosing(pages):
            async for page in pages:
                stretch.events += page.events
                stretch.entries += page.entries
                if page.flaws:  # The follower gets the events before the damage first.
                    stretch.keep_first(max(0, page.flaws[0].first - after.offset))
                    break
        if not chain.held_start:
            self._held.pop((partition, after.digest), None)
            raise await self._not_held(partition, after)
        if not stretch.events:
            stretch = await self._past_damage(chain, partition, after)
            stretch.keep_first(count)
        try:
            await self._log.require_durable(partition, Checkpoint.after(stretch.entries[-1]))
        except LogMismatch:
            raise self._taken_back(partition) from None
        return stretch

    async def _past_damage(self, chain: Chain, partition: int, after: Checkpoint) -> _Stretch:
        """The next intact events. Raises `LogDamaged` unless a resume has acknowledged the flaw."""
        async with aclosing(chain.read(after, strict=True)) as pages:
            if not (page := await anext(pages, None)):
                raise self._taken_back(partition)
        intact = {event.offset for event in page.events}
        return _Stretch(page.events, [entry for entry in page.entries if entry.offset in intact])

    def _taken_back(self, partition: int) -> Unavailable:
        """Nobody was told of these events, so the next try goes on without them."""
        label = Chain(self._log, partition).label
        return Unavailable(f"{label} has dropped events that were not durable, as in a failover")

    def _cut_at_seal(self, partition: int, stretch: _Stretch, head: Checkpoint) -> None:
        """A copy has no seal, so a position that is to work there must stay in front of it."""
        while stretch.events and isinstance(note := stretch.events[-1].note, Seal):
            self._seals[partition] = _Sealed(head, stretch.events.pop().offset, note.successor)
            stretch.entries.pop()

    def _end(self, partition: int, head: Checkpoint) -> int:
        """The offset after the last event that a follower can get."""
        sealed = self._seals.get(partition)
        return sealed.offset if sealed and sealed.head == head else head.offset

    def _successor(self, position: Position, heads: _Heads) -> str | None:
        if all(position.at(at).offset == self._end(at, h) < h.offset for at, h in heads.items()):
            return self._seals[min(heads)].successor
        return None

    def _reply(
        self, query: BatchQuery, position: Position, heads: _Heads, stretches: dict[int, _Stretch]
    ) -> BatchReply:
        events, lost, wanted = [], [], query.commands
        for partition, stretch in stretches.items():
            # Freeing one event for each that is made keeps the garbage collector from running.
            stretch.events.reverse()
            for entry in stretch.entries:
                event = stretch.events.pop()
                if wanted is None or event.command in wanted:
                    events.append(as_logged(partition, event, entry.digest))
                if event.note and isinstance(event.note, Resume):
                    lost += [(partition, first, last) for first, last in event.note.lost]
            end = Checkpoint.after(stretch.entries[-1])
            self._held[partition, end.digest] = end
            position.advance(partition, end)
        ends = {at: self._end(at, head) - 1 for at, head in heads.items()}
        lag = sum(max(0, last + 1 - position.at(at).offset) for at, last in ends.items())
        return BatchReply(
            batch=Batch(events=events, position=position.text(), lag=lag, lost=lost),
            advanced=bool(stretches),
            ends=ends,
            successor=self._successor(position, heads),
        )
