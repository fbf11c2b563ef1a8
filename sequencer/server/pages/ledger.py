"""A tenant's report, kept between visits so that each of its events is read once."""

from contextlib import aclosing
from time import monotonic

from projections.numbers import NUMBERS, WLOG_OFFSET
from sequencer.documents.reports.report import PeriodReport, Report
from sequencer.processor.processor import Processor
from sequencer.processor.wlog import read_wlog
from storage_adapters.events.document_changes import Define, Definition
from storage_adapters.events.event import Event

#: One turn reads this many events at most, and ends with the one that takes it past these limits.
TURN_EVENTS = 250
TURN_BYTES = 512 * 1024
TURN_SECONDS = 2.0  # This matters when events lie far apart in a log that is slow to seek.


async def last_wlog_offset(processor: Processor, tenant: str) -> int:
    [numbers] = await processor.read(processor.partition_of(tenant), [NUMBERS.key(tenant)])
    return int((numbers or {}).get(WLOG_OFFSET, 0))


async def read_some(
    processor: Processor, tenant: str, first: int, last: int, *, strict: bool
) -> tuple[list[Event], int]:
    """Read for one turn from WLog offset `first`. Returns the events, and the last offset read."""
    events, size_bytes, last = [], 0, min(last, first + TURN_EVENTS - 1)
    stop_at = monotonic() + TURN_SECONDS
    wlog = read_wlog(processor, tenant, first, last, strict=strict, search=False)
    async with aclosing(wlog):
        async for entry, event in wlog:
            events.append(event)
            size_bytes += len(entry.data)
            if size_bytes > TURN_BYTES or monotonic() >= stop_at:
                return events, event.wlog_offset
    return events, last


class Ledger:
    def __init__(self, processor: Processor, tenant: str) -> None:
        self._processor = processor
        self._tenant = tenant
        self._report = Report()
        #: The WLog offset that it has reached, and the one that it is to reach before it is shown.
        self.offset = self.goal = 0
        #: How many events it had to pass over.
        self.lost = 0
        self.definitions: dict[str, Definition] = {}
        #: The series that have ever printed a value again in another period.
        self.repeating: set[str] = set()
        #: The first and last WLog offset of each series and period. A definition has no period.
        self.spans: dict[tuple[str, str | None], tuple[int, int]] = {}

    @property
    def complete(self) -> bool:
        return self.offset >= self.goal

    async def aim(self) -> None:
        """Set a new goal only once the last is reached, or a busy tenant's report never shows."""
        if self.complete:
            self.goal = await last_wlog_offset(self._processor, self._tenant)

    async def advance(self) -> None:
        """Read for one turn. A lost event is passed over, so that its numbers show as missing."""
        events, reached = await read_some(
            self._processor, self._tenant, self.offset + 1, self.goal, strict=False
        )
        self.lost += reached - self.offset - len(events)
        self.offset = reached
        for event in events:
            for change in event.documents:
                self._report.add(self._tenant, change)
                if isinstance(change, Define):
                    self.definitions[change.series] = change.definition
                    if change.definition.unique_within == "period":
                        self.repeating.add(change.series)
                key = change.series, None if isinstance(change, Define) else change.period
                first, _ = self.spans.get(key, (event.wlog_offset, 0))
                self.spans[key] = first, event.wlog_offset

    def periods(self) -> list[PeriodReport]:
        return self._report.periods(int(self._processor.environment.clock() * 1000))
