"""Reads one workspace's events from its partition's log."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from projections.notes import RESUMED_AT
from projections.numbers import NUMBERS, WLOG_OFFSET
from projections.wlog import WLOG
from sequencer.engine.chain import decode_intact
from sequencer.errors import InvalidInput, LogDamaged
from sequencer.processor.processor import Processor
from storage_adapters.events.event import Entry, Event

_LOOKUPS_PER_READ = 500
# Events this close together are fetched in one range, which costs less than a seek each.
_NEAR_OFFSETS = 50


async def read_wlog(
    processor: Processor,
    workspace: str,
    first: int = 1,
    last: int | None = None,
    *,
    strict: bool = True,
    passed: int = 0,
    search: bool = True,
) -> AsyncGenerator[tuple[Entry, Event], None]:
    """Lost events are passed over if a resume has acknowledged them, or without `strict`.

    `passed` is a PLog offset below that of event `first`, where a search can begin. Without
    `search`, events that the index lacks raise `InvalidInput`, unless a resume may have lost them.
    """
    partition = processor.partition_of(workspace)
    numbers, resumed_at = await processor.read(partition, [NUMBERS.key(workspace), RESUMED_AT])
    end = (numbers or {}).get(WLOG_OFFSET, 0)
    last = end if last is None else min(last, end)
    while first <= last:
        batch = range(first, min(first + _LOOKUPS_PER_READ, last + 1))
        offsets = await processor.read(partition, (WLOG.key(workspace, n) for n in batch))
        exact = strict and not (resumed_at and any((at or 0) < resumed_at for at in offsets))
        indexed = {offset for offset in offsets if offset is not None}
        searching = None in offsets
        if searching and not search:
            if not (resumed_at and processor.environment.settings.wlog_index):
                raise InvalidInput(
                    f"workspace {workspace!r} has events that were logged without `wlog_index`, "
                    "so finding them takes a search of the log; the command line can do that"
                )
            searching = False
        for start, stop in [(passed + 1, None)] if searching else _ranges(sorted(indexed)):
            async with aclosing(processor.log.read(partition, start, stop)) as pages:
                async for page in pages:
                    for entry in page:
                        if not (searching or entry.offset in indexed):
                            continue
                        try:
                            event = decode_intact(entry)
                        except LogDamaged:
                            if exact:
                                raise
                            continue
                        wanted = (first,) if exact else range(first, last + 1)
                        if event.workspace == workspace and event.wlog_offset in wanted:
                            yield entry, event
                            first, passed = event.wlog_offset + 1, entry.offset
                            if first > last:
                                return
        if not exact:
            first = max(first, batch.stop)
        elif first < batch.stop:
            raise LogDamaged(
                f"event {first} of workspace {workspace!r} is not where the store places it in "
                f"partition {partition}; run `sequencer verify`"
            )


def _ranges(offsets: list[int]) -> list[tuple[int, int | None]]:
    """The parts of the PLog to read."""
    ranges: list[tuple[int, int | None]] = []
    before = 0
    for offset in offsets:
        near = ranges and offset - before <= _NEAR_OFFSETS
        ranges.append((ranges.pop()[0] if near else offset, offset))
        before = offset
    return ranges
