"""Decides which number of a series comes next."""

from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from itertools import chain, islice

from msgspec import UNSET, Struct
from msgspec.structs import replace

from projections.documents import (
    ANY_PERIOD,
    NO_PERIOD,
    NO_SERIES,
    Period,
    Place,
    Series,
    number_key,
    period_key,
    period_value_key,
    series_key,
    value_key,
)
from projections.numbers import ANY_NUMBER
from projections.sorted_set import EMPTY
from sequencer.documents.limits import numbers_left, require_within_limits, show_limits
from sequencer.documents.reset_changes import (
    imported_within,
    inherited,
    periods_before_change,
    periods_sharing,
    predecessors,
)
from sequencer.engine.sequences import following
from sequencer.errors import DocumentRefused, UnknownSeries
from sequencer.processor.draft import Draft
from sequencer.series.definitions import checked
from sequencer.series.formats import Fields, render
from sequencer.series.periods import (
    YEARS,
    calendar_periods,
    day_of,
    days_of,
    first_day,
    fiscal_start,
    has_period,
    months_and_days,
    period_of,
    periods_around,
)
from storage_adapters.events.document_changes import (
    Cancel,
    Close,
    Define,
    Definition,
    Import,
    NumberChange,
    Reclaim,
    Source,
    Void,
)

_VALUES_AT_ONCE = 500
_OTHER_RESET = "used under another reset"
#: How far back an import into a series that never resets looks for periods of earlier resets.
_LOOK_BACK = timedelta(days=3660)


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
        if series.definition and _leaves_fiscal_year(series.definition, definition):
            await _close_days_of_closed_years(draft, key, series.definition)
        if series.definition:
            await _share_imports_since_change(draft, key, series, series.definition)
        draft.change(Define(key, definition, source))
        show_limits(draft, key, definition, None)
        series = await draft.read(series_key(draft.workspace, key))
    return series


def _leaves_fiscal_year(old: Definition, new: Definition) -> bool:
    same = (old.reset, fiscal_start(old)) == (new.reset, fiscal_start(new))
    return old.reset == "fiscal_yearly" and not same


async def _close_days_of_closed_years(draft: Draft, key: str, old: Definition) -> None:
    """Only the outgoing definition knows which days a fiscal year's name stands for."""
    years = await read_periods(draft, key, (f"FY{year}" for year in YEARS))
    for year in (name for name, period in years.items() if period.closed):
        names = months_and_days(*days_of(old, year))
        known = await read_periods(draft, key, names)
        for name in names:
            if not known.get(name, NO_PERIOD).closed:
                draft.change(Close(key, name))


async def _share_imports_since_change(
    draft: Draft, key: str, series: Series, old: Definition
) -> None:
    """Version 0.1 did not `share_import`. A counter above the carry came in since the change."""
    if series.carry is None or series.highest == series.carry[0]:
        return
    names = periods_before_change(series)
    own = await read_periods(draft, key, (name for name in names if has_period(old, name)))
    for name, period in own.items():
        if period.imported <= series.carry[0]:
            continue
        others = await read_periods(draft, key, (each for each in names if each not in own))
        if all(other.imported < period.imported for other in others.values()):
            start, end = days_of(old, name)
            day = max(start, min(end, day_of(old, None, draft.time_ms)))
            change = Import(key, name, period.imported, day, _OTHER_RESET)
            await share_import(draft, series, old, change)


async def share_import(
    draft: Draft, series: Series, definition: Definition, change: Import
) -> None:
    """Raise the periods of other resets that share its days, since the series may go back."""
    start, _ = days_of(definition, change.period)
    names = periods_sharing(series, definition, max(start, change.day - _LOOK_BACK), change.day)
    for name, period in (await read_periods(draft, change.series, names)).items():
        if period.last and change.last > period.imported and not has_period(definition, name):
            draft.change(replace(change, period=name))


async def read_periods(draft: Draft, key: str, names: Iterable[str]) -> dict[str, Period]:
    """Those of the named periods that have begun or are closed."""
    keys = {name: period_key(draft.workspace, key, name) for name in names}
    await draft.load(keys.values())
    return {name: period for name in keys if (period := await draft.read(keys[name]))}


def definition_of(draft: Draft, key: str, series: Series) -> Definition:
    if series.definition is None:
        raise UnknownSeries(
            f"tenant {draft.workspace!r} has no series {key!r}; define it, or add it to the "
            "settings for all tenants"
        )
    return series.definition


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
    #: The counter after which the period goes on, or starts.
    last: int
    fields: Fields | None = None

    @classmethod
    async def open(
        cls,
        draft: Draft,
        key: str,
        series: Series,
        *,
        at: str | None = None,
        period: str | None = None,
        fields: Fields | None = None,
    ) -> "Counter":
        """The named period, or else the one that holds `at`, or else the current one."""
        definition = definition_of(draft, key, series)
        day = day_of(definition, at, draft.time_ms)
        if period is not None and (start := first_day(definition, period)) != date.min:
            day = start
        name = period_of(definition, day)
        state = await draft.read(period_key(draft.workspace, key, name)) or NO_PERIOD
        last = state.last
        if not last:
            others = await read_periods(draft, key, predecessors(series, definition, name))
            last = max(definition.first - 1, inherited(series, definition, name, others))
        elif (carry := series.carry) and last < carry[0] and state.latest_committed_day <= carry[1]:
            names = periods_before_change(series, *days_of(definition, name))
            others = await read_periods(draft, key, names)
            last = max(last, imported_within(definition, name, others))
        return cls(draft, key, series, definition, day, name, state, last, fields)

    async def next_number(self, *, peeking: bool = False) -> tuple[int, str]:
        """The counter and the printed value that the next document gets."""
        if closed := await self._closed_period():
            raise DocumentRefused(f"period {closed} of series {self.key!r} is closed")
        counter, value = await self._released_number() or await self._new_number()
        self.require_fits(value)
        definition = self.definition
        if definition.chronological:
            await self._require_in_order(counter, value)
        if definition.maximum or definition.valid_until or definition.max_days_ahead is not UNSET:
            self._keep_to_limits(counter, peeking)
        return counter, value

    def _keep_to_limits(self, counter: int, peeking: bool) -> None:
        gapless = self.definition.gaps == "strict_gapless"
        left = numbers_left(self.definition, self.last, self.period.free if gapless else EMPTY)
        show_limits(self.draft, self.key, self.definition, left)
        require_within_limits(self.draft, self.key, self.definition, self.day, counter)
        if left and not peeking:
            show_limits(self.draft, self.key, self.definition, left - 1)

    def require_fits(self, value: str) -> None:
        if len(value) > self.definition.max_length:
            raise DocumentRefused(
                f"the next number of series {self.key!r} would have {len(value)} characters; the "
                f"maximum is {self.definition.max_length}"
            )

    async def _closed_period(self) -> str | None:
        """A closed period that holds the day, under this reset or an earlier one."""
        if self.period.closed:
            return self.name
        if self.series.carry is None and self.day == self.period.latest_committed_day:
            return None  # An earlier document of this day was checked, under the same reset.
        periods = await read_periods(self.draft, self.key, calendar_periods(self.day))
        return next((name for name, period in periods.items() if period.closed), None)

    async def _released_number(self) -> tuple[int, str] | None:
        if self.definition.gaps == "strict_gapless" and self.last == self.period.last:
            for counter in self.period.free:
                value = render(self.definition, self.day, counter, self.fields)
                if not self._is_taken(counter, value, await self.holder(counter, value)):
                    return counter, value
        return None

    async def _new_number(self) -> tuple[int, str]:
        counter = following(self.key, ANY_NUMBER, self.last)
        value = render(self.definition, self.day, counter, self.fields)
        if self.series.repeats:
            holder = await self.holder(counter, value, likely_absent=True)
        else:
            holder = self.draft.expect_absent(value_key(self.draft.workspace, self.key, value))
        skipped = 0
        while self._is_taken(counter, value, holder):
            if skipped % _VALUES_AT_ONCE == 1:
                ahead = range(counter + 1, counter + 1 + _VALUES_AT_ONCE)
                values = (render(self.definition, self.day, n, self.fields) for n in ahead)
                await self.load_holders(values)
            skipped += 1
            counter = following(self.key, ANY_NUMBER, counter)
            value = render(self.definition, self.day, counter, self.fields)
            holder = await self.holder(counter, value)
        # A counter that is passed over must be accounted for, or it would count as missing.
        if counter - 1 > (self.period.last or self.definition.first - 1):
            self.draft.change(Import(self.key, self.name, counter - 1, self.day, _OTHER_RESET))
        return counter, value

    async def holder(
        self, counter: int, value: str, *, likely_absent: bool = False
    ) -> Place | None:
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

    async def _is_dated_within(self, place: Place) -> bool:
        start, end = days_of(self.definition, self.name)
        key = number_key(self.draft.workspace, self.key, place.period, place.counter)
        number: NumberChange | None = await self.draft.read(key)
        return number is not None and start <= number.day <= end

    def _fiscal_years_around(self) -> list[str]:
        """Those that held some of this period's days, if they started on another day back then."""
        start, end = days_of(self.definition, self.name)
        if self.series.carry is None or start > self.series.carry[1]:
            return []
        return [f"FY{year}" for year in range(start.year - 1, end.year + 1)]

    async def load_holders(self, values: Iterable[str]) -> None:
        rivals = await self._rival_periods()
        await self.draft.load(key for value in values for key in self._value_keys(value, rivals))

    async def _rival_periods(self) -> list[str] | None:
        """The periods in which a value may stand only once. None stands for all of them."""
        if self.definition.unique_within != "period":
            return None
        names = predecessors(self.series, self.definition, self.name)
        begun = await read_periods(self.draft, self.key, names)
        return [self.name, *(name for name in begun if not has_period(self.definition, name))]

    def _value_keys(self, value: str, rivals: list[str] | None) -> Iterator[str]:
        """A series may have had both rules of uniqueness, and each has keys of its own."""
        yield value_key(self.draft.workspace, self.key, value)
        if self.series.repeats:
            for period in [*rivals, *self._fiscal_years_around()] if rivals else [ANY_PERIOD]:
                yield period_value_key(self.draft.workspace, self.key, period, value)

    def _is_taken(self, counter: int, value: str, holder: Place | None) -> bool:
        """Whether another reset has printed this value. Any other clash is the format's fault."""
        if holder is None or holder == Place(self.key, self.name, counter):
            return False
        if holder.counter == counter and (
            self.series.repeats or holder.period in periods_around(self.day)
        ):
            return True
        raise DocumentRefused(
            f"series {self.key!r} has printed {value} before, in period {holder.period}; "
            "change its format so that new numbers differ from the old ones"
        )

    async def number(self, counter: int) -> NumberChange | None:
        key = number_key(self.draft.workspace, self.key, self.name, counter)
        found: NumberChange | None = await self.draft.read(key)
        return found

    def counters_above(self, counter: int) -> Iterator[int]:
        spans, here = self.period.spans, (counter, 0)
        onward = chain(islice(spans.below(here), 1), spans.at_least(here))
        return chain.from_iterable(range(max(low, counter + 1), high + 1) for low, high in onward)

    def counters_below(self, counter: int) -> Iterator[int]:
        back = self.period.spans.below((counter, 0))
        return chain.from_iterable(range(min(high, counter - 1), low - 1, -1) for low, high in back)

    async def _require_in_order(self, counter: int, value: str) -> None:
        earliest = await self._nearest_day(self.counters_below(counter)) or date.min
        latest = await self._nearest_day(self.counters_above(counter))
        if counter > self.period.last:  # The series may not always have been chronological.
            earliest = max(earliest, self.period.latest_committed_day)
        if self.series.carry and self.day < self.series.carry[1]:
            earliest = max(earliest, await self._latest_day_of_other_resets(counter))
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

    async def _latest_day_of_other_resets(self, counter: int) -> date:
        """The lower numbers from before the reset changed are in periods of other names."""
        _, end = days_of(self.definition, self.name)
        names = periods_around(min(end, self.series.latest_day))
        latest = date.min
        for name, period in (await read_periods(self.draft, self.key, names)).items():
            if period.last < counter and not has_period(self.definition, name):
                number = await replace(self, name=name, period=period).last_number()
                latest = max(latest, number.day if number else latest)
        return latest

    async def last_number(self) -> NumberChange | None:
        """The period's highest number that is committed or reserved."""
        return await self._nearest(self.counters_below(self.period.last + 1))

    async def _nearest_day(self, counters: Iterator[int]) -> date | None:
        number = await self._nearest(counters)
        return number.day if number else None

    async def _nearest(self, counters: Iterator[int]) -> NumberChange | None:
        free = set(self.period.free)
        for counter in counters:
            number = None if counter in free else await self.number(counter)
            if number and not isinstance(number, Cancel | Reclaim | Void):
                return number
        return None
