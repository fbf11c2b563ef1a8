"""Decides which number of a series comes next."""

from collections.abc import Iterator
from datetime import date

from msgspec import Struct
from msgspec.structs import replace

from projections.documents import (
    NO_PERIOD,
    NO_SERIES,
    Period,
    Place,
    Series,
    number_key,
    period_key,
    series_key,
    value_key,
)
from projections.numbers import ANY_NUMBER
from sequencer.engine.sequences import following
from sequencer.errors import DocumentRefused, UnknownSeries
from sequencer.processor.draft import Draft
from sequencer.series.definitions import checked
from sequencer.series.formats import render
from sequencer.series.periods import day_of, first_day, period_of, periods_around
from storage_adapters.events.document_changes import (
    Cancel,
    Define,
    Definition,
    Import,
    NumberChange,
    Reclaim,
    Source,
)


async def read_series(draft: Draft, key: str) -> Series:
    """The series, with the settings' definition put in force if the tenant has none of its own."""
    series: Series = await draft.read(series_key(draft.workspace, key)) or NO_SERIES
    shared = draft.settings.series.get(key)
    if shared and series.source != "tenant":
        return await _put_in_force(draft, key, series, shared, "settings")
    return series


async def define(draft: Draft, key: str, definition: Definition, source: Source) -> Series:
    series: Series = await draft.read(series_key(draft.workspace, key)) or NO_SERIES
    return await _put_in_force(draft, key, series, definition, source)


async def _put_in_force(
    draft: Draft, key: str, series: Series, definition: Definition, source: Source
) -> Series:
    definition = checked(key, definition, draft.settings.timezone)
    if (series.definition, series.source) != (definition, source):
        draft.change(Define(key, definition, source))
        series = await draft.read(series_key(draft.workspace, key))
    return series


def definition_of(draft: Draft, key: str, series: Series) -> Definition:
    if series.definition is None:
        raise UnknownSeries(
            f"tenant {draft.workspace!r} has no series {key!r}; define it, or add it to the "
            "settings for all tenants"
        )
    return series.definition


def carried_into(series: Series, definition: Definition, name: str, period: Period) -> int:
    """The counter that a period must go on from because the reset was changed, or 0."""
    if series.carry:
        counter, until = series.carry
        if counter > period.last and first_day(definition, name) <= until:
            return counter
    return 0


class Counter(Struct):
    """One period of one series, as a draft sees it."""

    draft: Draft
    key: str
    series: Series
    definition: Definition
    #: A day of the period: the document's, where there is one.
    day: date
    name: str
    period: Period

    @classmethod
    async def open(
        cls,
        draft: Draft,
        key: str,
        series: Series,
        *,
        at: str | None = None,
        period: str | None = None,
    ) -> "Counter":
        """The named period, or else the one that holds `at`, or else the current one."""
        definition = definition_of(draft, key, series)
        day = day_of(definition, at, draft.time_ms)
        if period is not None and (start := first_day(definition, period)) != date.min:
            day = start
        name = period_of(definition, day)
        state = await draft.read(period_key(draft.workspace, key, name)) or NO_PERIOD
        return cls(draft, key, series, definition, day, name, state)

    @property
    def carried(self) -> int:
        return carried_into(self.series, self.definition, self.name, self.period)

    @property
    def last(self) -> int:
        """A changed first value counts only for periods that have not begun."""
        return self.carried or self.period.last or self.definition.first - 1

    async def next_number(self) -> tuple[int, str]:
        """The counter and the printed value that the next document gets."""
        if self.period.closed:
            raise DocumentRefused(f"period {self.name} of series {self.key!r} is closed")
        if carried := self.carried:
            reason = "carried over from before the reset changed"
            self.draft.change(Import(self.key, self.name, carried, self.day, reason))
        reuse = self.definition.gaps == "strict_gapless" and self.period.free and not carried
        counter = self.period.free[0] if reuse else following(self.key, ANY_NUMBER, self.last)
        value = render(self.definition, self.day, counter)
        if len(value) > self.definition.max_length:
            raise DocumentRefused(
                f"the next number of series {self.key!r} would have {len(value)} characters; the "
                f"maximum is {self.definition.max_length}"
            )
        key = value_key(self.draft.workspace, self.key, value)
        holder = await self.draft.read(key) if reuse else self.draft.expect_absent(key)
        if holder and holder != Place(self.key, self.name, counter):
            raise DocumentRefused(
                f"series {self.key!r} has printed {value} before, in period {holder.period}; "
                "change its format so that new numbers differ from the old ones"
            )
        if self.definition.chronological:
            await self._require_in_order(counter, value)
        return counter, value

    async def number(self, counter: int) -> NumberChange | None:
        key = number_key(self.draft.workspace, self.key, self.name, counter)
        found: NumberChange | None = await self.draft.read(key)
        return found

    def counters_above(self, counter: int) -> Iterator[int]:
        for first, last in self.period.spans:
            yield from range(max(first, counter + 1), last + 1)

    def _counters_below(self, counter: int) -> Iterator[int]:
        for first, last in reversed(self.period.spans):
            yield from range(min(last, counter - 1), first - 1, -1)

    async def _require_in_order(self, counter: int, value: str) -> None:
        earliest = await self._nearest_day(self._counters_below(counter)) or date.min
        latest = await self._nearest_day(self.counters_above(counter))
        if counter > self.period.last:  # The series may not always have been chronological.
            earliest = max(earliest, self.period.latest_committed_day)
        carry = self.series.carry
        if carry and counter > carry[0] and self.day < carry[1]:
            earliest = max(earliest, await self._latest_day_before_carry(*carry))
        if self.day < earliest:
            raise DocumentRefused(
                f"series {self.key!r} is chronological: a lower number is dated {earliest}, so "
                f"{value} cannot be dated {self.day}"
            )
        if latest and self.day > latest:
            raise DocumentRefused(
                f"series {self.key!r} is gapless and chronological: counter {counter} must be "
                f"issued again first, and a higher number is dated {latest}; pass that day as `at`"
            )

    async def _latest_day_before_carry(self, highest: int, until: date) -> date:
        """The lower numbers from before the reset changed are in a period of another name."""
        latest = date.min
        for name in periods_around(until):
            period = await self.draft.read(period_key(self.draft.workspace, self.key, name))
            if period and name != self.name:
                old = replace(self, name=name, period=period)
                latest = max(
                    latest, await old._nearest_day(old._counters_below(highest + 1)) or latest
                )
        return latest

    async def _nearest_day(self, counters: Iterator[int]) -> date | None:
        free = set(self.period.free)
        for counter in counters:
            number = None if counter in free else await self.number(counter)
            if number and not isinstance(number, Cancel | Reclaim):
                return number.day
        return None
