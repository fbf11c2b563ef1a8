"""The commands that define a series, move its counter ahead, and close its periods."""

from datetime import date
from typing import ClassVar
from unicodedata import is_normalized, normalize

from msgspec.structs import replace

from projections.documents import series_key
from projections.numbers import MAX_NUMBER
from sequencer.documents.counters import Counter
from sequencer.documents.defining import define, read_series, share_import
from sequencer.documents.limits import require_in_range
from sequencer.documents.operation import SeriesOperation, check_reason
from sequencer.documents.results import ImportedCounter
from sequencer.errors import DocumentRefused, InvalidInput, UnknownSeries
from sequencer.inputs import check_integer, close_match
from sequencer.processor.draft import Draft
from sequencer.series.formats import render_example
from sequencer.series.periods import day_of, days_of, fiscal_start
from sequencer.series.tokens import FISCAL_END, names_in
from storage_adapters.events.document_changes import Close, Definition, Import

IF_MEANT = "if it is meant, pass --force (force=True)"
BELOW_FIRST = "below the period's first counter"


def other_spellings(name: str) -> list[str]:
    """Names that differ from this one in case or in Unicode form alone."""
    spellings = [name, name.lower(), name.upper(), name.title()]
    if not name.isascii():
        spellings = [normalize(form, each) for each in spellings for form in ("NFC", "NFD", "NFKC")]
    return [spelling for spelling in dict.fromkeys(spellings) if spelling != name]


def _today(counter: Counter) -> date:
    return day_of(counter.definition, None, counter.draft.time_ms)


def _require_begun(counter: Counter) -> None:
    if counter.day > _today(counter):
        raise DocumentRefused(
            f"period {counter.name} of series {counter.key!r} does not begin until {counter.day}; "
            f"{IF_MEANT}"
        )


def _require_unmistakable(counter: Counter, period: str | None) -> None:
    """Refuse a fiscal year that is named by one year, if the series prints the year of its end.

    A period is named by its first year, so the numbers of FY2026 would show 2027.
    """
    definition = counter.definition
    two_years = definition.reset == "fiscal_yearly" and fiscal_start(definition) > (1, 1)
    names_one = period and not {"-", "/"} & set(period)
    if two_years and names_one and FISCAL_END & names_in(definition.format, "date"):
        year = counter.day.year
        raise InvalidInput(
            f"series {counter.key!r} prints a fiscal year's last year, so {period!r} could mean "
            f"two periods; write {year - 1}-{year} or {year}-{year + 1}"
        )


def _require_composed(what: str, name: str) -> None:
    if not is_normalized("NFC", name):
        raise DocumentRefused(
            f"the {what} {name!a} is in decomposed Unicode, and so is not "
            f"{normalize('NFC', name)!a}, which looks the same; {IF_MEANT}"
        )


class DefineSeries(SeriesOperation, frozen=True):
    name: ClassVar[str] = "documents.define"
    definition: Definition

    async def run(self, draft: Draft) -> bool:
        await define(draft, self.series, self.definition, "tenant")
        return bool(draft.documents)


class ClosePeriod(SeriesOperation, frozen=True):
    name: ClassVar[str] = "documents.close_period"
    period: str
    force: bool = False

    async def run(self, draft: Draft) -> None:
        counter = await self.counter(draft, period=self.period)
        _require_unmistakable(counter, self.period)
        if not counter.period.closed:
            if not self.force:
                _require_begun(counter)
            draft.change(Close(self.series, counter.name))


class ImportCounter(SeriesOperation, frozen=True):
    name: ClassVar[str] = "documents.import"
    last: int
    reason: str
    period: str | None = None
    force: bool = False

    async def run(self, draft: Draft) -> ImportedCounter:
        check_integer("last counter", self.last, 0, MAX_NUMBER - 1)
        check_reason(self.reason)
        series = await read_series(draft, self.series)
        if not (self.force or series.highest):
            _require_composed("tenant", draft.workspace)
        defined = series.definition is not None
        if not defined:
            await self._require_meant(draft)
            if not (self.force or series.highest):
                _require_composed("series", self.series)
            zone = draft.settings.timezone
            series = replace(series, definition=Definition("", timezone=zone))
        counter = await Counter.open(draft, self.series, series, period=self.period)
        _require_unmistakable(counter, self.period)
        if not self.force:
            _require_begun(counter)
        if defined and self.last > counter.last:
            counter.require_fits(render_example(counter.definition, counter.day, self.last + 1))
            require_in_range(self.series, counter.definition, self.last)
        await self._record(draft, counter)
        return ImportedCounter(
            tenant=draft.workspace,
            series=self.series,
            period=counter.name,
            before=counter.last,
            after=max(counter.last, self.last),
            defined=defined,
        )

    async def _record(self, draft: Draft, counter: Counter) -> None:
        start, end = days_of(counter.definition, counter.name)
        day = max(start, min(end, _today(counter)))
        change = Import(self.series, counter.name, self.last, day, self.reason)
        # An import below the period's last counter is recorded too. Otherwise a released number
        # that the import covers could be issued again.
        if self.last > counter.period.imported:
            draft.change(change)
            if not counter.period.last and self.last < counter.last:
                # A low import must not make a new period start below its first counter.
                draft.change(Import(self.series, counter.name, counter.last, day, BELOW_FIRST))
        if counter.series.carry:
            await share_import(draft, counter.series, counter.definition, change)

    async def _require_meant(self, draft: Draft) -> None:
        """Refuse an undefined series that looks misspelt, or the real one would start from 1."""
        near = close_match(self.series, draft.settings.series, cutoff=0.85)
        for spelling in other_spellings(self.series):
            if await draft.read(series_key(draft.workspace, spelling)):
                near = spelling
        if near:
            raise UnknownSeries(f"series {self.series!a} is not defined; did you mean {near!a}?")
        if self.period not in (None, "all"):
            raise InvalidInput(
                f"series {self.series!r} of tenant {draft.workspace!r} is not defined, so it has "
                f"no period {self.period!r}; define it first, or leave the period out"
            )


class PreviewImport(ImportCounter, frozen=True):
    name: ClassVar[str] = "documents.preview_import"
    query: ClassVar[bool] = True
