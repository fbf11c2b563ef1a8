"""Queries of one partition's log, by PLog offset. They need no store."""

from collections import Counter
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from datetime import datetime

import msgspec
from msgspec import Struct

from projections.numbers import MAX_NUMBER
from sequencer.engine.chain import Chain, decode_intact
from sequencer.engine.following.feed import Feed
from sequencer.engine.following.follower import BatchQuery, BatchReply, follow
from sequencer.engine.following.logged_event import LoggedEvent, logged_event
from sequencer.engine.following.position import Position
from sequencer.errors import InvalidInput, LogMismatch, LogSealed
from sequencer.inputs import Identifier, check_identifier, check_integer
from sequencer.processor.settings import Settings
from sequencer.recovery.deployment import Progress, chosen_partitions
from sequencer.routing import partition_of
from sequencer.times import from_ms
from storage_adapters.events.event import Entry
from storage_adapters.ports import Checkpoint, PLog

_SEAL = "sequencer.seal"
_MAX_OFFSET = MAX_NUMBER - 1


class LogStatistics(Struct, kw_only=True):
    """What `LogView.statistics` has counted."""

    partition: int
    events: int = 0
    size_bytes: int = 0
    first_offset: int | None = None
    last_offset: int | None = None
    first_time: datetime | None = None
    last_time: datetime | None = None
    #: How many events each command has made.
    commands: dict[str, int] = {}


class LogView:
    """What `Admin.log` gives. With a workspace, every query sees that workspace's events alone.

    Queries raise `InvalidInput` for a wrong offset or partition, `LogDamaged` for an altered event,
    and `Unavailable` while the log is out of reach or an event is not durable yet.
    """

    def __init__(
        self,
        log: Callable[[], Awaitable[PLog]],
        partition: int | None,
        workspace: Identifier | None,
        progress: Progress,
        settings: Settings,
    ) -> None:
        self._settings = settings
        self._log = log
        self._partition = partition
        self._workspace = None if workspace is None else check_identifier("workspace", workspace)
        self._progress = progress

    async def get(self, offset: int) -> LoggedEvent | None:
        """Return the event at this offset, or None."""
        return await self._first_in(_offset(offset), offset)

    async def first(self) -> LoggedEvent | None:
        """Return the oldest event, or None."""
        return await self.next_after(0)

    async def last(self) -> LoggedEvent | None:
        """Return the newest event, or None."""
        return await self.previous_before(_MAX_OFFSET)

    async def next_after(self, offset: int) -> LoggedEvent | None:
        """Return the nearest event above this offset, or None."""
        return await self.get(_offset(offset) + 1) or await self._first_in(offset + 2, None)

    async def previous_before(self, offset: int) -> LoggedEvent | None:
        """Return the nearest event below this offset, or None."""
        log, partition = await self._open()
        high, width = min(_offset(offset), (await log.head(partition)).offset) - 1, 1
        while high >= 1:
            # A log is read forwards only, so look back in steps that grow.
            found = None
            async for page in self._pages(max(1, high - width + 1), high):
                found = page[-1]
            if found:
                return logged_event(partition, found)
            high, width = high - width, 4 * width
        return None

    async def range(
        self, first: int = 1, last: int | None = None
    ) -> AsyncGenerator[LoggedEvent, None]:
        """Yield the events from `first` up to and including `last`."""
        _, partition = await self._open()
        async with aclosing(self._pages(first, last)) as pages:
            async for page in pages:
                for entry in page:
                    yield logged_event(partition, entry)

    async def follow(self, first: int | None = None) -> AsyncGenerator[LoggedEvent, None]:
        """Yield the events from `first`, or else from now on, as they come.

        Raises `LogMismatch` if the log ends before `first - 1` or loses an event that was read,
        `LogDamaged` at missing events, and `LogSealed` after a seal.
        """
        log, partition = await self._open()
        end = (await log.head(partition)).offset
        first = end if first is None else max(1, _offset(first))
        if first > end:
            raise LogMismatch(
                f"event {first} was asked for, but {Chain(log, partition).label} ends at "
                f"{end - 1}; it is another log, or has lost events"
            )
        whole = LogView(self._log, partition, None, self._progress, self._settings)
        async with aclosing(whole._follow_from(log, partition, first)) as events:
            async for event in events:
                if event.plog_offset >= first and self._workspace in (None, event.workspace):
                    yield event

    async def count(self, first: int = 1, last: int | None = None) -> int:
        """Return how many events are really there, which takes as long as reading them."""
        count = 0
        async for page in self._pages(first, last):
            count += len(page)
            self._progress("counting", count, 0)
        return count

    async def statistics(self, first: int = 1, last: int | None = None) -> LogStatistics:
        """Return the count, size, times and commands of the events from `first` to `last`."""
        found = LogStatistics(partition=(await self._open())[1])
        commands: Counter[str] = Counter()
        async with aclosing(self._pages(first, last)) as pages:
            async for page in pages:
                events = [decode_intact(entry) for entry in page]
                commands.update(event.command for event in events)
                found.events += len(page)
                found.size_bytes += sum(len(entry.data) for entry in page)
                found.first_offset = found.first_offset or page[0].offset
                found.first_time = found.first_time or from_ms(events[0].time_ms)
                found.last_offset, found.last_time = page[-1].offset, from_ms(events[-1].time_ms)
                self._progress("counting", found.events, 0)
        found.commands = dict(commands.most_common())
        return found

    async def _follow_from(
        self, log: PLog, partition: int, first: int
    ) -> AsyncGenerator[LoggedEvent, None]:
        # A position must name an event. Naming `first` keeps the follower clear of older damage.
        start = await self.get(first) or await self.previous_before(first)
        while start and start.command == _SEAL:
            start = await self.previous_before(start.plog_offset)
        position = Position(log.partitions)
        if start:
            position.advance(partition, Checkpoint(start.plog_offset + 1, start.digest))
            yield start
        feed = Feed(log, self._settings.follow_interval_seconds, self._settings.timeout_seconds)

        async def read(query: BatchQuery) -> BatchReply:
            await self._log()  # Raises once the connection is closed.
            return await feed.read(query, patient=True)

        batches = follow(read, BatchQuery(position.text(), (partition,)), wait=True)
        try:
            async with aclosing(batches):
                async for batch in batches:
                    for event in batch.events:
                        yield event
        except LogSealed:
            if seal := await self.last():
                yield seal
            raise

    async def _first_in(self, first: int, last: int | None) -> LoggedEvent | None:
        async with aclosing(self.range(first, last)) as events:
            return await anext(events, None)

    async def _open(self) -> tuple[PLog, int]:
        log = await self._log()
        if self._workspace is not None:
            own = partition_of(self._workspace, log.partitions)
            if self._partition not in (None, own):
                raise InvalidInput(f"workspace {self._workspace!r} is in partition {own}")
            return log, own
        if self._partition is None and log.partitions > 1:
            raise InvalidInput(
                f"the log has {log.partitions} partitions; name a partition or a workspace"
            )
        return log, chosen_partitions(log, self._partition)[0]

    async def _pages(self, first: int, last: int | None) -> AsyncGenerator[list[Entry], None]:
        log, partition = await self._open()
        first, last = max(1, _offset(first)), None if last is None else _offset(last)
        if last is not None and last < first:
            return
        workspace = self._workspace
        name = msgspec.json.encode(workspace)
        async with aclosing(log.read(partition, first, last)) as pages:
            async for page in pages:
                if workspace is not None:
                    page = [
                        entry
                        for entry in page
                        if name in entry.data and decode_intact(entry).workspace == workspace
                    ]
                if page:
                    await log.require_durable(partition, Checkpoint.after(page[-1]))
                    yield page


def _offset(offset: int) -> int:
    return check_integer("offset", offset, 0, _MAX_OFFSET)
