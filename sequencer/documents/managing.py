"""The commands that define a series, move its counter ahead, and close its periods."""

from typing import ClassVar

from msgspec.structs import replace

from projections.documents import series_key
from projections.numbers import MAX_NUMBER
from sequencer.documents.counters import Counter, define, read_series
from sequencer.documents.issuing import SeriesOperation, check_reason
from sequencer.documents.results import ImportedCounter
from sequencer.errors import UnknownSeries
from sequencer.inputs import check_integer, close_match
from sequencer.processor.draft import Draft
from sequencer.series.periods import day_of, latest_day
from storage_adapters.errors import InvalidInput
from storage_adapters.events.document_changes import Close, Definition, Import


class DefineSeries(SeriesOperation, frozen=True):
    name: ClassVar[str] = "documents.define"
    definition: Definition

    async def run(self, draft: Draft) -> bool:
        await define(draft, self.series, self.definition, "tenant")
        return bool(draft.documents)


class ClosePeriod(SeriesOperation, frozen=True):
    name: ClassVar[str] = "documents.close_period"
    period: str

    async def run(self, draft: Draft) -> None:
        counter = await self.counter(draft, period=self.period)
        if not counter.period.closed:
            draft.change(Close(self.series, counter.name))


class ImportCounter(SeriesOperation, frozen=True):
    name: ClassVar[str] = "documents.import"
    last: int
    reason: str
    period: str | None = None

    async def run(self, draft: Draft) -> ImportedCounter:
        check_integer("last counter", self.last, 0, MAX_NUMBER - 1)
        check_reason(self.reason)
        series = await read_series(draft, self.series)
        defined = series.definition is not None
        if not defined:
            await self._require_meant(draft)
            zone = draft.settings.timezone
            series = replace(series, definition=Definition("", timezone=zone))
        counter = await Counter.open(draft, self.series, series, period=self.period)
        # Recorded even behind the counter, since a released number below it could come back.
        if self.last > max(counter.period.imported, counter.carried):
            # The import begins the period, which must not thereby fall below its first value.
            last = self.last if counter.period.last else max(self.last, counter.last)
            today = day_of(counter.definition, None, draft.time_ms)
            day = latest_day(counter.definition, counter.day, today)
            draft.change(Import(self.series, counter.name, last, day, self.reason))
        return ImportedCounter(
            tenant=draft.workspace,
            series=self.series,
            period=counter.name,
            before=counter.last,
            after=max(counter.last, self.last),
            defined=defined,
        )

    async def _require_meant(self, draft: Draft) -> None:
        """A misspelt series would take the counter, and leave the real one to start from 1."""
        near = close_match(self.series, draft.settings.series, cutoff=0.85)
        for spelling in (self.series.lower(), self.series.upper(), self.series.title()):
            if spelling != self.series and await draft.read(series_key(draft.workspace, spelling)):
                near = spelling
        if near:
            raise UnknownSeries(f"series {self.series!r} is not defined; did you mean {near!r}?")
        if self.period not in (None, "all"):
            raise InvalidInput(
                f"series {self.series!r} of tenant {draft.workspace!r} is not defined, so it has "
                f"no period {self.period!r}; define it first, or leave the period out"
            )


class PreviewImport(ImportCounter, frozen=True):
    name: ClassVar[str] = "documents.preview_import"
    query: ClassVar[bool] = True
