"""Finds the number that holds a place, or a printed value."""

from collections.abc import Iterable, Iterator

from msgspec import Struct

from projections.documents import ANY_PERIOD, Place, Series, number_key, period_value_key, value_key
from sequencer.documents.defining import read_periods
from sequencer.documents.reset_changes import predecessors
from sequencer.processor.draft import Draft
from sequencer.series.periods import days_of, has_period
from storage_adapters.events.document_changes import Definition, NumberChange


async def number_at(draft: Draft, place: Place | None) -> NumberChange | None:
    if place is None:
        return None
    key = number_key(draft.workspace, place.series, place.period, place.counter)
    number: NumberChange | None = await draft.read(key)
    return number


class Holders(Struct):
    """Finds the earlier numbers whose printed values a period must not repeat."""

    draft: Draft
    key: str
    series: Series
    definition: Definition
    #: The period's name.
    name: str

    async def find(self, counter: int, value: str, *, likely_absent: bool = False) -> Place | None:
        """Where another number has this value, if the series' rule of uniqueness forbids that."""
        rivals, own = await self._rival_periods(), Place(self.key, self.name, counter)
        for key in self._value_keys(value, rivals):
            place: Place | None = (
                self.draft.expect_absent(key) if likely_absent else await self.draft.read(key)
            )
            if place is None or place == own:
                continue
            if rivals is None or place.period in rivals or await self._is_dated_within(place):
                return place
        return None

    async def load(self, values: Iterable[str]) -> None:
        rivals = await self._rival_periods()
        await self.draft.load(key for value in values for key in self._value_keys(value, rivals))

    async def _is_dated_within(self, place: Place) -> bool:
        start, end = days_of(self.definition, self.name)
        number = await number_at(self.draft, place)
        return number is not None and start <= number.day <= end

    def _fiscal_years_around(self) -> list[str]:
        """The fiscal years that may have held this period's days under an earlier definition."""
        start, end = days_of(self.definition, self.name)
        if self.series.carry is None or start > self.series.carry[1]:
            return []
        return [f"FY{year}" for year in range(start.year - 1, end.year + 1)]

    async def _rival_periods(self) -> list[str] | None:
        """The periods in which a value may stand only once. None stands for all of them."""
        if self.definition.unique_within != "period":
            return None
        names = predecessors(self.series, self.definition, self.name)
        begun = await read_periods(self.draft, self.key, names)
        return [self.name, *(name for name in begun if not has_period(self.definition, name))]

    def _value_keys(self, value: str, rivals: list[str] | None) -> Iterator[str]:
        """The keys that may index a value, under each rule of uniqueness that the series had."""
        yield value_key(self.draft.workspace, self.key, value)
        if self.series.repeats:
            for period in [*rivals, *self._fiscal_years_around()] if rivals else [ANY_PERIOD]:
                yield period_value_key(self.draft.workspace, self.key, period, value)
