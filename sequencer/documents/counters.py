"""Decides which number of a series comes next."""

from collections.abc import Iterator
from datetime import date
from itertools import chain, islice

from msgspec import Struct
from msgspec.structs import replace

from projections.documents import (
    NO_PERIOD,
    Period,
    Place,
    Series,
    period_key,
    value_key,
)
from projections.numbers import ANY_NUMBER
from projections.sorted_set import EMPTY
from sequencer.documents.defining import OTHER_RESET, definition_of, read_periods
from sequencer.documents.holders import Holders, number_at
from sequencer.documents.limits import has_limits, numbers_left, require_within_limits, show_limits
from sequencer.documents.reset_changes import (
    imported_within,
    inherited,
    periods_before_change,
    predecessors,
)
from sequencer.engine.sequences import following
from sequencer.errors import DocumentRefused
from sequencer.processor.draft import Draft
from sequencer.series.formats import Fields, render
from sequencer.series.periods import (
    calendar_periods,
    day_of,
    days_of,
    first_day,
    has_period,
    period_of,
    periods_around,
)
from storage_adapters.events.document_changes import (
    Cancel,
    Definition,
    Import,
    NumberChange,
    Reclaim,
    Void,
)

_VALUES_AT_ONCE = 500


class Counter(Struct):
    """One period of one series, as a draft sees it."""

    draft: Draft
    key: str
    series: Series
    definition: Definition
    #: The document's date or, for a command without a document, some day of the period.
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

    @property
    def holders(self) -> Holders:
        return Holders(self.draft, self.key, self.series, self.definition, self.name)

    async def next_number(self, *, peeking: bool = False) -> tuple[int, str]:
        """The counter and the printed value that the next document gets."""
        if closed := await self._closed_period():
            raise DocumentRefused(f"period {closed} of series {self.key!r} is closed")
        released = await self._released_number() if self.period.free else None
        counter, value = released or await self._new_number()
        self.require_fits(value)
        if self.definition.chronological:
            await self._require_in_order(counter, value)
        if has_limits(self.definition):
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
        """The name of a closed period that holds the day, under this reset or an earlier one."""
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
                if not self._is_taken(counter, value, await self.holders.find(counter, value)):
                    return counter, value
        return None

    async def _new_number(self) -> tuple[int, str]:
        counter = following(self.key, ANY_NUMBER, self.last)
        value = render(self.definition, self.day, counter, self.fields)
        if self.series.repeats:
            holder = await self.holders.find(counter, value, likely_absent=True)
        else:
            holder = self.draft.expect_absent(value_key(self.draft.workspace, self.key, value))
        skipped = 0
        while holder and self._is_taken(counter, value, holder):
            if skipped % _VALUES_AT_ONCE == 1:
                ahead = range(counter + 1, counter + 1 + _VALUES_AT_ONCE)
                values = (render(self.definition, self.day, n, self.fields) for n in ahead)
                await self.holders.load(values)
            skipped += 1
            counter = following(self.key, ANY_NUMBER, counter)
            value = render(self.definition, self.day, counter, self.fields)
            holder = await self.holders.find(counter, value)
        # A counter that is passed over must be accounted for, or it would count as missing.
        if counter - 1 > (self.period.last or self.definition.first - 1):
            self.draft.change(Import(self.key, self.name, counter - 1, self.day, OTHER_RESET))
        return counter, value

    def _is_taken(self, counter: int, value: str, holder: Place | None) -> bool:
        """Whether a period of another reset has printed this value, so that it is passed over.

        Any other clash means that the format repeats itself, and is refused.
        """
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
        return await number_at(self.draft, Place(self.key, self.name, counter))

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
        if counter > self.period.last:
            # If the series was not always chronological, any lower number may have the latest day.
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
        """The latest day of the lower numbers that were given out before the reset changed."""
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
