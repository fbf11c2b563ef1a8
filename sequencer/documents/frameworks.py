"""The further commands of the Django and SQLAlchemy integrations, beside those for claims.

A server does not see a project's settings, so some of these carry the series' definition.
"""

from typing import Annotated, Any, ClassVar

from msgspec import Struct

from sequencer.documents.claimed import OfferedNumber, carry_definition, require_plain_counter
from sequencer.documents.counters import Counter
from sequencer.documents.defining import read_periods, read_series
from sequencer.documents.importing.history import ImportNumbers, Placed
from sequencer.documents.queries import Peek, SeriesQuery, number_printed_as
from sequencer.documents.results import number_fields
from sequencer.processor.draft import Draft
from sequencer.series.periods import day_of, period_of
from storage_adapters.events.document_changes import Cancel, Definition, Reclaim, Reserve


class PeekAsDefined(Peek, frozen=True, kw_only=True):
    name: ClassVar[str] = "documents.peek_as_defined"
    definition: Definition

    async def run(self, draft: Draft) -> str:
        await carry_definition(draft, self.series, self.definition)
        return await super().run(draft)


class AdoptNumbers(ImportNumbers, frozen=True, kw_only=True):
    name: ClassVar[str] = "documents.adopt_numbers"
    definition: Definition | None = None

    async def run(self, draft: Draft) -> list[Placed | str]:
        await carry_definition(draft, self.series, self.definition)
        return await super().run(draft)


class PreviewAdoption(AdoptNumbers, frozen=True):
    """Gives each document's place, or the text of its error."""

    name: ClassVar[str] = "documents.preview_adoption"
    query: ClassVar[bool] = True

    async def run(self, draft: Draft) -> list[Placed | str]:
        await carry_definition(draft, self.series, self.definition)
        return (await self._plan(draft))[0]


class FindDated(SeriesQuery, frozen=True):
    """Like `Find`, for a caller who knows the document's date and not its period."""

    name: ClassVar[str] = "documents.find_dated"
    value: str
    at: str | None = None

    async def run(self, draft: Draft) -> Annotated[dict[str, Any] | None, OfferedNumber | None]:
        definition, period = (await read_series(draft, self.series)).definition, None
        if definition and definition.unique_within == "period":
            period = period_of(definition, day_of(definition, self.at, draft.time_ms))
        number = await number_printed_as(draft, self.series, self.value, period)
        return number_fields(draft.workspace, number) if number else None


class LastCounters(Struct, frozen=True):
    #: The highest counter that is used for good, or 0.
    final: int
    #: The claim of each higher counter that is reserved, highest first.
    claimed: list[tuple[int, str]]


class ReadLastCounters(SeriesQuery, frozen=True):
    """For a series that is used as a plain counter."""

    name: ClassVar[str] = "documents.last_counters"

    async def run(self, draft: Draft) -> LastCounters:
        series = await read_series(draft, self.series)
        if series.definition is None:
            periods = await read_periods(draft, self.series, ["all"])
            return LastCounters(periods["all"].last if periods else 0, [])
        require_plain_counter(self.series, series.definition)
        counter = await Counter.open(draft, self.series, series)
        claimed = []
        for n in counter.counters_below(counter.period.last + 1):
            number = await counter.number(n) if n > counter.period.imported else None
            if isinstance(number, Reserve):
                claimed += [(n, number.reservation)] if number.reservation else []
            elif not isinstance(number, Cancel | Reclaim):
                return LastCounters(max(n, counter.period.imported), claimed)
        return LastCounters(counter.period.imported, claimed)
