"""One partition's log: a conditional append on top of Kafka's unconditional one."""

from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing, suppress
from typing import NamedTuple, TypeVar

from storage_adapters.errors import (
    InvalidInput,
    LogDamaged,
    LogMismatch,
    OutcomeUnknown,
    SequencerError,
)
from storage_adapters.events.event import Entry
from storage_adapters.kafka.backoff import Backoff
from storage_adapters.kafka.raw_partition import RawPartition
from storage_adapters.kafka.reader import Reader
from storage_adapters.kafka.records import Append, Skip, encode_append, encode_skip
from storage_adapters.ports import PAGE_BYTES, PAGE_ITEMS, START, Checkpoint
from storage_adapters.rules import logger

T = TypeVar("T")

_REMEMBERED_POINTS = 64
#: Up to this many records are read through, rather than searched.
_NEAR_RECORDS = 32
#: A copy's mark is a skip record for this position, which no record has, so all readers pass it.
_MARK_POSITION = -1
#: A mark counts only among this many last records, so it is sent again before each append.
_MARK_RECORDS = 4


class _Tip(NamedTuple):
    """Of the records before `end`, those that count lead to `head`, as read in `epoch`."""

    head: Checkpoint
    end: int
    epoch: int | None


class _Origin(NamedTuple):
    """Where reading starts: the earliest point that is left, and its record's first event."""

    point: Checkpoint
    first: int


class PartitionLog:
    def __init__(self, raw: RawPartition, partition: int, partitions: int) -> None:
        self._raw = raw
        self._partitions = partitions
        self._reader = Reader(raw, partition, partitions)
        self._backoff = Backoff()
        self._tip = _Tip(START, 0, None)
        self._points: deque[Checkpoint] = deque(maxlen=_REMEMBERED_POINTS)
        #: Where the last read of a range ended, and in which epoch. A follower goes on from there.
        self._read_to: tuple[Checkpoint, int | None] = (START, None)
        self._mark = ""
        #: Points before this one are trimmed. It is looked up anew when a record is not found.
        self._origin = _Origin(START, 1)

    async def append(self, after: Checkpoint, entries: list[Entry]) -> Checkpoint | None:
        value = encode_append(self._partitions, after, entries)
        await self._backoff.give_way()
        if self._mark:
            await self.set_copy_mark(self._mark)
        tip = self._tip
        if tip.head != after or tip.epoch != self._raw.epoch:
            # A record may name only a point that was read as counted: readers start from it.
            end = await self._raw.end()
            tip = _Tip(after, end, self._raw.epoch)
            if found := await self._successor(after, entries, end):
                if won := _outcome(found, entries):
                    await self.require_durable(won)  # The record was only read back.
                return won
        try:
            return await self._send(value, tip, entries)
        except SequencerError:
            self._tip = self._tip._replace(epoch=None)  # The next append reads first.
            raise

    async def head(self) -> Checkpoint:
        return await self._across_trims(self._head)

    async def start(self) -> int:
        while (start := await self._raw.start()) > self._origin.point.position:
            try:
                await self._find_origin(start)
                break
            except LogMismatch:
                if await self._raw.start() == start:  # Otherwise another trim has come between.
                    raise
        return self._origin.first

    async def trim(self, kept: Checkpoint) -> None:
        async def attempt() -> None:
            if kept.position <= self._origin.point.position:
                return
            for record in await self._reader.record_at(kept.position, await self._raw.end()):
                # Readers expect Kafka offset 0 for as long as the log has its first event.
                if isinstance(record, Append) and record.leads_to(kept) and record.after != START:
                    await self._raw.delete_before(kept.position)

        await self._across_trims(attempt)

    async def _head(self) -> Checkpoint:
        tip = self._tip
        end = await self._raw.end()
        if (tip.end, tip.epoch) == (end, self._raw.epoch):
            return tip.head
        head = tip.head
        if head == self._origin.point or end - tip.end > _NEAR_RECORDS:
            head = await self._latest_point(head, end)
        async for entries in self._follow(head, end):
            head = Checkpoint.after(entries[-1])
        return head

    def head_at(self, end: int) -> Checkpoint | None:
        """The head, if the records before `end` are just those that were read."""
        tip = self._tip
        return tip.head if (tip.end, tip.epoch) == (end, self._raw.epoch) else None

    async def require_durable(self, point: Checkpoint) -> None:
        if point == START:
            return
        await self._raw.require_replicated(point.position)
        just_read = (point, self._raw.epoch) in ((self._tip.head, self._tip.epoch), self._read_to)
        if not (just_read or await self._reader.holds(point, await self._raw.end())):
            raise self._reader.missing(point)

    async def read(
        self, first: int, last: int | None, position: int | None
    ) -> AsyncGenerator[list[Entry], None]:
        page: list[Entry] = []
        page_bytes, epoch = 0, self._raw.epoch
        count = 0 if last is None else max(0, last - first)
        try:
            async with aclosing(await self._records_from(first, position, count)) as records:
                async for entries in records:
                    for entry in entries:
                        if entry.offset == last:
                            self._read_to = (Checkpoint.after(entry), epoch)
                        if first <= entry.offset and (last is None or entry.offset <= last):
                            page.append(entry)
                            page_bytes += len(entry.data)
                        if len(page) == PAGE_ITEMS or page_bytes >= PAGE_BYTES:
                            yield page
                            page, page_bytes = [], 0
                    if last is not None and entries[-1].offset >= last:
                        break
        except SequencerError:
            if page:
                yield page
            raise
        if page:
            yield page

    async def skip(self, position: int, reason: str) -> None:
        await self.start()
        end = await self._raw.end()
        found = await self._reader.record_at(position, end)
        if found != [None]:
            what = "a valid record" if found else "no record"
            raise InvalidInput(
                f"{self._raw.where} holds {what} at Kafka offset {position}; only a foreign "
                "record can be skipped, at the offset that the error names"
            )
        # If the foreign record has replaced events, a later record that follows those raises here.
        point = await self._latest_point(self._origin.point, position)
        async for _ in self._reader.counted(point, end, pass_foreign=True):
            pass
        await self._raw.send(encode_skip(self._partitions, position, reason))
        logger.warning("skipped Kafka offset %d of %s: %r", position, self._raw.where, reason)

    async def copy_mark(self) -> str:
        return await self._across_trims(self._copy_mark)

    async def _copy_mark(self) -> str:
        end, mark = await self._raw.end(), ""
        first = max(await self._raw.start(), end - _MARK_RECORDS)
        async for _, record in self._reader.records(first, end):
            if isinstance(record, Skip) and record.position == _MARK_POSITION:
                mark = record.reason
        return mark

    async def set_copy_mark(self, mark: str) -> None:
        position = await self._raw.send(encode_skip(self._partitions, _MARK_POSITION, mark))
        self._mark = mark
        if position == self._tip.end:  # The next append then needs no reading back.
            self._tip = self._tip._replace(end=position + 1)

    async def confirms_partitions(self) -> bool:
        """Whether a record states the partition count. A different one raises `LogMismatch`."""

        async def attempt() -> bool:
            end = await self._raw.end()
            return end > 0 and bool(await self._reader.latest_points(end))

        with suppress(LogDamaged):  # That stops this partition alone, when it is read.
            return await self._across_trims(attempt)
        return False

    async def _send(self, value: bytes, tip: _Tip, entries: list[Entry]) -> Checkpoint | None:
        position = await self._raw.send(value)
        if (position, self._raw.epoch) == (tip.end, tip.epoch):
            head = Checkpoint(entries[-1].offset + 1, entries[-1].digest, position)
            self._remember(_Tip(head, position + 1, tip.epoch))
            return head
        try:
            found = await self._successor(tip.head, entries, position + 1)
        except LogDamaged:
            raise
        except SequencerError as error:
            if isinstance(error, LogMismatch) and await self._came_too_late(tip.head, position):
                raise
            raise OutcomeUnknown(f"an append was sent, but not read back: {error}") from error
        if found is None:
            raise OutcomeUnknown(f"an append that {self._raw.where} acknowledged is not there")
        outcome = _outcome(found, entries)
        self._backoff.note_contest(won=outcome is not None)
        return outcome

    async def _came_too_late(self, after: Checkpoint, position: int) -> bool:
        """Whether the record at `position` has lost, because the log was trimmed past `after`."""
        with suppress(SequencerError):
            await self.start()
        return after.offset < self._origin.point.offset and (
            after.position < self._origin.point.position < position
        )

    async def _across_trims(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Repeat `attempt` if a trim has removed a record that it needed."""
        while True:
            origin = self._origin
            try:
                return await attempt()
            except LogMismatch:
                await self.start()
                if self._origin == origin:
                    raise

    async def _find_origin(self, start: int) -> None:
        found = await self._reader.first_point(start, await self._raw.end())
        if found and found[0].position > self._origin.point.position:
            self._origin = _Origin(*found)
            if self._tip.head.position < self._origin.point.position:
                self._tip = _Tip(self._origin.point, self._origin.point.position + 1, None)

    async def _successor(self, after: Checkpoint, entries: list[Entry], end: int) -> Entry | None:
        """The last stored event that decides whether `entries` won, or None if none follows."""
        found = None
        async with aclosing(self._follow(after, end)) as records:
            async for stored in records:
                for entry in stored:
                    if entry.offset >= after.offset:
                        found, ours = entry, entries[entry.offset - after.offset]
                        if entry.digest != ours.digest or ours is entries[-1]:
                            return found
        return found

    async def _records_from(
        self, first: int, position: int | None, count: int
    ) -> AsyncGenerator[list[Entry], None]:
        end = await self._raw.end()
        origin = self._origin.point
        if first < self._origin.first:
            raise LogMismatch(
                f"{self._raw.where} starts at event {self._origin.first}, but event {first} is "
                "needed: retention or a deletion has cut the log; restore the topic"
            )
        points = [point for point in self._points if point.position >= origin.position]
        if position is not None and position >= origin.position:
            for point in points:
                if point.position == position and point.offset == first + 1:
                    return self._follow(point, end)
            point, epoch = self._read_to
            if (point.position, point.offset, epoch) == (position, first + 1, self._raw.epoch):
                return self._reader.counted(point, end, wanted_events=count)
            for record in await self._reader.record_at(position, end):
                if isinstance(record, Append) and record.holds(first):
                    # Only the caller's position says that this record counts, so the tip stays.
                    entry = record.entries(position)[-1]
                    return self._reader.counted(Checkpoint.after(entry), end)
        before = (point for point in points if point.offset <= first)
        low = max(before, key=lambda point: point.offset, default=origin)
        high = min((point.position for point in points if point.offset > first), default=end)
        if first > low.offset and (low == origin or high - low.position > _NEAR_RECORDS):
            low = await self._reader.bisect(first, low, high, end)
            self._points.append(low)
        return self._follow(low, end)

    async def _latest_point(self, known: Checkpoint, end: int) -> Checkpoint:
        if not await self._reader.holds(known, end):
            raise self._reader.missing(known)
        for point in await self._reader.latest_points(end):
            if point.offset > known.offset and await self._reader.holds(point, end):
                return point
        return known

    async def _follow(self, point: Checkpoint, end: int) -> AsyncGenerator[list[Entry], None]:
        """Read on from a point that is known to count, and move the tip along."""
        epoch, head = self._raw.epoch, point
        async with aclosing(self._reader.counted(point, end)) as records:
            async for entries in records:
                head = Checkpoint.after(entries[-1])
                self._remember(_Tip(head, head.position + 1, epoch))
                yield entries
        self._remember(_Tip(head, end, epoch))

    def _remember(self, tip: _Tip) -> None:
        if tip.head.offset > self._tip.head.offset:
            self._points.append(tip.head)
            self._tip = tip
        elif tip.head == self._tip.head and (
            tip.end >= self._tip.end or tip.epoch != self._tip.epoch
        ):
            self._tip = tip


def _outcome(found: Entry, entries: list[Entry]) -> Checkpoint | None:
    if (found.offset, found.digest) == (entries[-1].offset, entries[-1].digest):
        return Checkpoint.after(found)
    logger.info("append at offset %d refused: another writer took it", entries[0].offset)
    return None
