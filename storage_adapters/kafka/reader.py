"""Reads the records that count (see `records.counts`), and finds points to start reading from."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import TypeGuard

from storage_adapters.errors import LogDamaged, LogMismatch
from storage_adapters.events.event import Entry
from storage_adapters.kafka.raw_partition import RawPartition
from storage_adapters.kafka.records import (
    Append,
    Record,
    Skip,
    counts,
    decode_record,
    require_partitions,
)
from storage_adapters.ports import START, Checkpoint

# Fetches grow, so that a look-up moves few bytes and a replay makes few round trips.
_FIRST_FETCH_BYTES = 16 * 1024
_MAX_FETCH_BYTES = 1024 * 1024
_USUAL_EVENT_BYTES = 400
#: How many records from the end to look at for a recent point, if fewer gave none.
_LOOK_BACK_RECORDS = (4, 64, 1024)


class Reader:
    def __init__(self, raw: RawPartition, partition: int, partitions: int) -> None:
        self._raw = raw
        self._partition = partition
        self._partitions = partitions

    async def records(
        self, position: int, end: int, wanted_events: int = 0
    ) -> AsyncGenerator[tuple[int, Record], None]:
        max_bytes = min(_FIRST_FETCH_BYTES + wanted_events * _USUAL_EVENT_BYTES, _MAX_FETCH_BYTES)
        while position < end:
            values, position = await self._raw.fetch(position, max_bytes)
            max_bytes = min(4 * max_bytes, _MAX_FETCH_BYTES)
            for at, value in values:
                if at >= end:
                    return
                record = decode_record(value, self._raw.where)
                if record:
                    require_partitions(record.partitions, self._partitions, self._raw.where)
                yield at, record

    async def counted(
        self, point: Checkpoint, end: int, *, pass_foreign: bool = False, wanted_events: int = 0
    ) -> AsyncGenerator[list[Entry], None]:
        """The entries of the record that leads to `point`, then of each later one that counts."""
        async with aclosing(self.records(point.position, end, wanted_events)) as records:
            head = point
            if point != START:
                position, record = await anext(records, (None, None))
                if position != point.position or not _leads_to(record, point):
                    raise self.missing(point)
                entries = record.entries(point.position)
                head = Checkpoint.after(entries[-1])
                yield entries
            skipped: set[int] = set()
            async for position, record in records:
                if record is None:
                    if not pass_foreign and position not in skipped:
                        skipped = await self._markers_up_to_that_of(position)
                elif isinstance(record, Append) and counts(record, position, head, self._raw.where):
                    entries = record.entries(position)
                    head = Checkpoint.after(entries[-1])
                    yield entries

    async def latest_points(self, end: int) -> list[Checkpoint]:
        """The points that the last records name, highest first."""
        start = await self._raw.start()
        for count in _LOOK_BACK_RECORDS:
            records = self.records(max(start, end - count), end)
            points = {record.after async for _, record in records if isinstance(record, Append)}
            if points or end - count <= start:
                break
        return sorted(points, key=lambda point: point.offset, reverse=True)

    async def first_point(self, start: int, end: int) -> tuple[Checkpoint, int] | None:
        """After a trim, the point after the first record that counts, and its first event.

        A record names a point that was read as counted, even if the record itself lost.
        """
        async with aclosing(self.records(start, end)) as records:
            async for at, record in records:
                if isinstance(record, Append) and start <= record.after.position < at:
                    for named in await self.record_at(record.after.position, end):
                        if _leads_to(named, record.after):
                            return record.after, named.after.offset
        return None

    async def bisect(self, offset: int, low: Checkpoint, high: int, end: int) -> Checkpoint:
        """A point shortly before event `offset`, which lies from `low` to position `high`."""
        best, position = low, max(low.position, await self._raw.start())
        while position < high:
            middle = (position + high) // 2
            point = await self._point_from(middle, end)
            if point and point.offset <= offset:
                best, position = point, point.position + 1
            else:
                high = middle
        return best if best is low or await self.holds(best, end) else low

    async def record_at(self, position: int, end: int) -> list[Record]:
        """The record at `position`, or nothing where there is a gap."""
        if not 0 <= position < end:
            return []
        return [record async for _, record in self.records(position, position + 1)]

    async def holds(self, point: Checkpoint, end: int) -> bool:
        """False for a point that a writer brought along from a deleted topic."""
        return point == START or any(
            _leads_to(record, point) for record in await self.record_at(point.position, end)
        )

    def missing(self, point: Checkpoint) -> LogMismatch:
        return LogMismatch(
            f"{self._raw.where} does not hold event {point.offset - 1} (digest "
            f"{point.digest[:12]}) at Kafka offset {point.position}, where it was seen: the topic "
            "was recreated or has lost records; restore it, or check the URL and the name"
        )

    async def _point_from(self, position: int, end: int) -> Checkpoint | None:
        # A record that lost may name a much older point, which says nothing about this stretch.
        async with aclosing(self.records(position, end)) as records:
            async for at, record in records:
                if isinstance(record, Append) and position <= record.after.position < at:
                    return record.after
        return None

    async def _markers_up_to_that_of(self, foreign: int) -> set[int]:
        skipped = set()
        async with aclosing(self.records(foreign + 1, await self._raw.end())) as records:
            async for _, record in records:
                if isinstance(record, Skip):
                    skipped.add(record.position)
                    if record.position == foreign:
                        return skipped
        raise LogDamaged(
            f"the record at Kafka offset {foreign} of {self._raw.where} is foreign or cannot be "
            "decoded; stop whatever wrote it, then run `sequencer skip --partition "
            f"{self._partition} --position {foreign} --reason TEXT`"
        )


def _leads_to(record: Record, point: Checkpoint) -> TypeGuard[Append]:
    return isinstance(record, Append) and record.leads_to(point)
