"""The rows of a list of numbers: what the store holds, and what the report finds missing."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from operator import itemgetter
from typing import Any, ClassVar

import msgspec
from msgspec.structs import replace

from projections.documents import Place, number_key
from sequencer.documents.holders import number_at
from sequencer.documents.operation import SeriesOperation
from sequencer.documents.queries import named_period
from sequencer.documents.reports.ranges import Ranges, Run
from sequencer.documents.reports.report import PeriodReport
from sequencer.documents.results import DocumentNumber, number_fields
from sequencer.errors import InvalidInput, SequencerError
from sequencer.inputs import unknown
from sequencer.processor.command import Command
from sequencer.processor.draft import Draft
from sequencer.processor.operations import Operation
from sequencer.series.definitions import check_series_key
from sequencer.server.pages.ledger import Ledger
from sequencer.server.pages.visit import Visit

#: Each status of a row, with the lists of a report in which its counters stand.
STATUSES = {
    "committed": ("committed",),
    "reserved": ("open",),
    "cancelled": ("void", "reusable"),
    "expired": ("void", "reusable"),
    "void": ("void",),
    "missing": ("missing",),
}
_ROWS_PER_TURN = 100
# A mistyped number in an import can leave a gap of billions. A gap above this size gets one row.
_MAX_ROWS_PER_GAP = 1000


class _ReadSpans(SeriesOperation, frozen=True):
    query: ClassVar[bool] = True
    period: str

    async def run(self, draft: Draft) -> tuple[str, list[Run]]:
        counter = await named_period(draft, self.series, self.period)
        return counter.name, list(counter.period.spans)


class _ReadNumbers(Operation, frozen=True):
    query: ClassVar[bool] = True
    places: list[Place]

    def needs(self, workspace: str) -> list[str]:
        return [number_key(workspace, at.series, at.period, at.counter) for at in self.places]

    async def run(self, draft: Draft) -> list[dict[str, Any] | None]:
        numbers = [await number_at(draft, place) for place in self.places]
        return [number_fields(draft.workspace, each) if each else None for each in numbers]


async def _ask(visit: Visit, query: Operation, result: Any) -> Any:
    command = Command(visit.text("tenant"), query.name, b"null")
    answer = await visit.context.processor.submit(command, query)
    return msgspec.json.decode(answer.result, type=result)


async def rows_at(visit: Visit, gaps: dict[Place, Run | None]) -> list[DocumentNumber]:
    """The row of each place that has one. A place comes with the gap in which it lies, if any."""
    stored = await _ask(visit, _ReadNumbers(list(gaps)), list[DocumentNumber | None])
    rows = [
        _missing(visit.text("tenant"), place, gap, number) if gap else number
        for (place, gap), number in zip(gaps.items(), stored, strict=True)
    ]
    return [row for row in rows if row]


async def _stored_rows_at(visit: Visit, gaps: dict[Place, Run | None]) -> list[DocumentNumber]:
    """Like `rows_at`, where the report cannot be had."""
    stored = await _ask(visit, _ReadNumbers(list(gaps)), list[DocumentNumber | None])
    return [
        number or _unchecked(visit.text("tenant"), place, gap)
        for (place, gap), number in zip(gaps.items(), stored, strict=True)
    ]


def _missing(tenant: str, place: Place, gap: Run, stored: DocumentNumber | None) -> DocumentNumber:
    """The store still knows a number whose event was damaged later. Otherwise the row is blank."""
    reason = f"the log has no record of {_named(gap)}"
    state: dict[str, Any] = {"status": "missing", "reason": reason}
    return replace(stored, **state) if stored else _blank(tenant, place, state)


def _unchecked(tenant: str, place: Place, gap: Run | None) -> DocumentNumber:
    """The store does not know why a counter has no number."""
    counters = _named(gap or (place.counter, place.counter))
    reason = f"no document has {counters}; the report tells whether that is missing or imported"
    return _blank(tenant, place, {"status": "unchecked", "reason": reason})


def _blank(tenant: str, place: Place, state: dict[str, Any]) -> DocumentNumber:
    blank: dict[str, Any] = dict.fromkeys(DocumentNumber.__struct_fields__)
    return DocumentNumber(**blank | msgspec.structs.asdict(place) | state | {"tenant": tenant})


def _named(gap: Run) -> str:
    first, last = gap
    return f"counter {first}" if first == last else f"counters {first} to {last}"


class PeriodRows:
    """The rows of the visit's series and period that have its status, by counter."""

    def __init__(self, visit: Visit) -> None:
        self._visit = visit
        self._series = check_series_key(visit.text("series"))
        self._period = visit.text("period")
        self._status = visit.query.get("status")
        if self._status and self._status not in STATUSES:
            raise InvalidInput(unknown("status", self._status, STATUSES))
        self._counters = Ranges()
        self._gaps: list[Run] = []
        #: Whether the report has confirmed that the gaps are missing.
        self._checked = True

    async def locate(self) -> None:
        """Find the counters to list, with the help of the report if that can be had now."""
        ledger = None
        # The store has the numbers even if the log lacks `wlog_index`, or cannot be read.
        with suppress(SequencerError):
            ledger = await self._visit.ledger()
        async with self._visit.context.pace.turn():
            query = _ReadSpans(self._series, self._period)
            self._period, spans = await _ask(self._visit, query, tuple[str, list[Run]])
            if ledger and ledger.complete:
                self._locate_by_report(ledger, spans)
            else:
                self._locate_by_store(spans)

    def _locate_by_store(self, spans: list[Run]) -> None:
        """A gap between two spans gets one row. Smaller holes lie inside the spans."""
        self._checked, self._gaps = False, Ranges(spans).gaps()
        self._counters = Ranges(sorted(spans + [(first, first) for first, _ in self._gaps]))

    def _locate_by_report(self, ledger: Ledger, spans: list[Run]) -> None:
        """The report tells where to look for a status."""
        place = self._series, self._period
        report = next((p for p in ledger.periods() if (p.series, p.period) == place), None)
        self._gaps = _runs(report, ["missing"])
        runs = [] if self._status else spans
        if self._status in (None, "missing"):
            for first, last in self._gaps:
                runs.append((first, last if last - first < _MAX_ROWS_PER_GAP else first))
        elif self._status:
            runs = _runs(report, STATUSES[self._status])
        self._counters = Ranges(sorted(runs))

    async def read(self, counter: int) -> tuple[list[DocumentNumber], int | None]:
        """Read for one turn. Returns the rows from `counter` on, and the counter to go on from."""
        counters = list(islice(self._counters_from(counter), _ROWS_PER_TURN + 1))
        gaps = {
            Place(self._series, self._period, each): gap_around(self._gaps, each)
            for each in counters[:_ROWS_PER_TURN]
        }
        rows = await (rows_at if self._checked else _stored_rows_at)(self._visit, gaps)
        wanted = ("missing", "unchecked") if self._status == "missing" else (self._status,)
        rows = [row for row in rows if not self._status or row.status in wanted]
        return rows, next(iter(counters[_ROWS_PER_TURN:]), None)

    def _counters_from(self, counter: int) -> Iterator[int]:
        runs = self._counters.runs
        for at in range(bisect_left(runs, counter, key=itemgetter(1)), len(runs)):
            yield from range(max(runs[at][0], counter), runs[at][1] + 1)


def gap_around(gaps: list[Run], counter: int) -> Run | None:
    at = bisect_left(gaps, counter, key=itemgetter(1))
    return gaps[at] if at < len(gaps) and gaps[at][0] <= counter else None


def _runs(report: PeriodReport | None, kinds: Sequence[str]) -> list[Run]:
    return [run[:2] for kind in kinds for run in getattr(report, kind)] if report else []
