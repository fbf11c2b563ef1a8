"""Accounts for every counter of a period, from the log alone."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date
from functools import partial

from msgspec import Struct

from projections.sorted_set import sorted_set
from sequencer.documents.limits import numbers_left
from sequencer.documents.managing import BELOW_FIRST
from sequencer.documents.reports.ranges import Ranges, Run
from sequencer.documents.reports.selection import EVERYTHING, Selection
from sequencer.series.overlaps import warn_of_overlaps_among
from sequencer.series.periods import calendar_periods, has_period
from storage_adapters.events.document_changes import (
    COMMITTED,
    Close,
    Define,
    Definition,
    DocumentChange,
    Import,
    ImportNumber,
    NumberChange,
    Reserve,
)

#: The first and the last counter of a run, and the reason that they share.
ExplainedRun = tuple[int, int, str]


class PeriodReport(Struct, frozen=True, kw_only=True):
    """Each counter from `first` to `last` is in exactly one list of (first, last) runs.

    `overdue` alone repeats counters: those of `open` whose reservations have run out. A report for
    some dates leaves out the documents of other dates.
    """

    tenant: str
    series: str
    period: str
    #: The first counter given out here, if any. What was imported before it is no gap.
    first: int | None
    last: int | None
    closed: bool
    committed: list[Run]
    open: list[Run]
    void: list[ExplainedRun]
    #: Released, and waiting to be issued again.
    reusable: list[ExplainedRun]
    imported: list[ExplainedRun]
    #: What the log cannot explain: holes in a list of past documents, or damage.
    missing: list[Run]
    overdue: list[Run] = []
    #: How many more numbers the series' `maximum` allows in this period, if it has one.
    remaining: int | None = None
    valid_until: date | None = None


@dataclass
class _Tally:
    selection: Selection
    seen: Ranges = field(default_factory=Ranges)
    committed: Ranges = field(default_factory=Ranges)
    #: When each open counter expires.
    open: dict[int, int] = field(default_factory=dict)
    released: dict[int, NumberChange] = field(default_factory=dict)
    imported: list[ExplainedRun] = field(default_factory=list)
    last_imported: int = 0
    closed: bool = False
    #: The counter at which the period began here, and the highest past document below that.
    began: int = 0
    last_past: int = 0
    #: The counters of documents that are dated before the selection, and after it.
    earlier: Ranges = field(default_factory=Ranges)
    later: Ranges = field(default_factory=Ranges)

    def add(self, change: Import | Close | NumberChange) -> None:
        if isinstance(change, Close):
            self.closed = True
        elif isinstance(change, Import):
            first = self.seen.runs[-1][1] + 1 if self.seen.runs else 1
            self.last_imported = max(self.last_imported, change.last)
            if first <= change.last:
                if self.selection.has_day(change.day):
                    self.imported.append((first, change.last, change.reason))
                self.seen.add(first, change.last)
        else:
            self._add_number(change)

    def _add_number(self, number: NumberChange) -> None:
        counter = number.counter
        if isinstance(number, ImportNumber):
            if self.last_past < counter < self.began:
                self.last_past = counter
        elif not self.seen.runs:
            self.began = counter
        self.seen.add(counter, counter)
        self.open.pop(counter, None)
        self.released.pop(counter, None)
        if number.day < self.selection.since:
            self.earlier.add(counter, counter)
        elif number.day > self.selection.until:
            self.later.add(counter, counter)
        elif isinstance(number, COMMITTED):
            self.committed.add(counter, counter)
        elif isinstance(number, Reserve):
            self.open[counter] = number.expires_ms or 0
        else:
            self.committed.remove(counter, counter)
            self.released[counter] = number

    def _room(self) -> list[Run]:
        """The counters between the imported documents and the first number given out here."""
        first, last = self.last_past + 1, self.began - 1
        return [(first, last)] if 1 < first <= last else []

    def _imported_alone(self, known: list[Run]) -> list[ExplainedRun]:
        """The imported counters that have no known document. The others are listed by status."""
        alone = []
        room = [(*run, BELOW_FIRST) for run in self._room() if self.selection.has_all_days()]
        for first, last, reason in room + self.imported:
            rest = Ranges([(first, last)])
            start = bisect_left(known, first, key=lambda run: run[1])
            for run in known[start : bisect_left(known, (last + 1, 0))]:
                rest.remove(*run)
            alone += [(*run, reason) for run in rest.runs]
        return alone

    def _missing(self) -> list[Run]:
        """The unexplained gaps. A gap has no date, so it counts for all between its neighbours."""
        return [
            (first, last)
            for first, last in self.seen.gaps()
            if (first, last) not in self._room()
            and not any(
                first - 1 in side and last + 1 in side for side in (self.earlier, self.later)
            )
        ]

    def report(
        self,
        tenant: str,
        series: str,
        period: str,
        *,
        definition: Definition | None,
        reuses: Callable[[NumberChange], bool],
        now_ms: int,
    ) -> PeriodReport:
        void: list[ExplainedRun] = []
        reusable: list[ExplainedRun] = []
        for counter, number in sorted(self.released.items()):
            waits = number.reusable and counter > self.last_imported and reuses(number)
            runs, reason = reusable if waits else void, number.reason or ""
            first = runs.pop()[0] if runs and runs[-1][1:] == (counter - 1, reason) else counter
            runs.append((first, counter, reason))
        last = self.seen.runs[-1][1] if self.seen.runs else None
        alone = ((counter, counter) for counter in (*self.open, *self.released))
        known = Ranges(sorted([*self.committed.runs, *alone])).runs
        imported = self._imported_alone(known)
        remaining = None
        if definition and has_period(definition, period):
            waiting = (n for low, high, _ in reusable for n in range(low, high + 1))
            remaining = numbers_left(definition, last or 0, sorted_set(waiting))
        if not self.selection.has_all_days():
            last = max((high for _, high in (*known, *(run[:2] for run in imported))), default=None)
        return PeriodReport(
            tenant=tenant,
            series=series,
            period=period,
            first=known[0][0] if known else None,
            last=last,
            closed=self.closed,
            committed=self.committed.runs,
            open=Ranges((counter, counter) for counter in self.open).runs,
            void=void,
            reusable=reusable,
            imported=imported,
            missing=self._missing(),
            overdue=Ranges((n, n) for n, due_ms in self.open.items() if due_ms <= now_ms).runs,
            remaining=0 if remaining and self.closed else remaining,
            valid_until=(definition.valid_until or None) if definition else None,
        )


class Report:
    def __init__(self, selection: Selection = EVERYTHING) -> None:
        self._selection = selection
        self._tallies: defaultdict[tuple[str, str, str], _Tally] = defaultdict(
            partial(_Tally, selection)
        )
        self._definitions: defaultdict[str, dict[str, Definition]] = defaultdict(dict)

    def add(self, tenant: str, change: DocumentChange) -> None:
        if isinstance(change, Define):
            self._definitions[tenant][change.series] = change.definition
        else:
            self._tallies[tenant, change.series, change.period].add(change)

    def periods(self, now_ms: int) -> list[PeriodReport]:
        periods = [
            tally.report(
                *key,
                definition=self._definitions[key[0]].get(key[1]),
                reuses=partial(self._reuses, key[0]),
                now_ms=now_ms,
            )
            for key, tally in sorted(self._tallies.items())
            if self._selection.has_period(key[2])
        ]
        return [p for p in periods if p.last or p.missing or self._selection.has_all_days()]

    def warn_of_overlaps(self) -> None:
        for tenant, definitions in self._definitions.items():
            warn_of_overlaps_among(f"tenant {tenant!r}", tuple(definitions.items()))

    def _reuses(self, tenant: str, number: NumberChange) -> bool:
        """Whether the definition in force can issue this released number again."""
        around = calendar_periods(number.day)
        wider = around[: around.index(number.period)] if number.period in around else ["all"]
        for period in (*wider, number.period):
            tally = self._tallies.get((tenant, number.series, period))
            if tally and tally.closed:
                return False
        definition = self._definitions[tenant].get(number.series)
        return definition is None or (
            definition.gaps == "strict_gapless" and has_period(definition, number.period)
        )
