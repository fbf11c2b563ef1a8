"""The commands that only look. They leave no event."""

from collections.abc import Iterable
from datetime import timedelta
from itertools import islice
from typing import Annotated, Any, ClassVar

from msgspec.structs import replace

from projections.documents import (
    ANY_PERIOD,
    number_key,
    object_key,
    period_key,
    period_value_key,
    value_key,
)
from sequencer.documents.counters import Counter
from sequencer.documents.defining import (
    define,
    definition_of,
    read_periods,
    read_series,
    stored_series,
)
from sequencer.documents.holders import number_at
from sequencer.documents.operation import (
    MAX_PAYLOAD_BYTES,
    DocumentOperation,
    SeriesOperation,
    check_object_ref,
    number_of_object,
)
from sequencer.documents.results import DocumentNumber, NumberFieldsOrNone, number_fields
from sequencer.errors import InvalidInput
from sequencer.inputs import check_text
from sequencer.processor.draft import Draft
from sequencer.series.characters import composed
from sequencer.series.definitions import MAX_VALUE_LENGTH, simple_definition
from sequencer.series.formats import Fields, check_fields, render_example
from sequencer.series.periods import day_of, is_period_name, periods_around, periods_between
from storage_adapters.events.document_changes import Definition, NumberChange, ObjectRef

_LOOK_BACK = timedelta(days=731)
_PAGE_NUMBERS = 200
# The most that a number takes as JSON, apart from its payload and unusual characters.
_NUMBER_BYTES = 2000


class SeriesQuery(SeriesOperation, frozen=True):
    query: ClassVar[bool] = True


class Peek(SeriesQuery, frozen=True):
    name: ClassVar[str] = "documents.peek"
    at: str | None = None
    fields: Fields | None = None

    async def run(self, draft: Draft) -> str:
        counter = await self.counter(draft, at=self.at, fields=check_fields(self.fields))
        _, value = await counter.next_number(peeking=True)
        return value


class CurrentSequence(SeriesQuery, frozen=True):
    name: ClassVar[str] = "documents.get_current_sequence"

    async def run(self, draft: Draft) -> str | None:
        series = await read_series(draft, self.series)
        if not series.highest:
            return None
        if series.definition is None:
            plain = simple_definition(self.series, None, None, None)
            series = await define(draft, self.series, plain, "simple")
        counter = await Counter.open(draft, self.series, series, at=series.latest_day.isoformat())
        day, period = series.latest_day, counter.period
        if period.last == period.imported >= counter.definition.first:
            number = await counter.number(period.last)
            return number.value if number else render_example(counter.definition, day, period.last)
        value = await self._newest(counter, periods_around(day))
        # Look further back if the latest day's numbers are all released or void. That day may be
        # in a mistyped year, so the last search goes back from today.
        value = value or await self._newest(counter, periods_between(day - _LOOK_BACK, day))
        if value is None and (today := day_of(counter.definition, None, draft.time_ms)) < day:
            value = await self._newest(counter, periods_between(today - _LOOK_BACK, today))
        if value is None and counter.name != "all":
            # A counter that was imported before the series had a definition is in period "all".
            for whole in (await read_periods(draft, self.series, ["all"])).values():
                if whole.imported >= counter.definition.first:
                    return render_example(counter.definition, day, whole.imported)
        return value

    async def _newest(self, counter: Counter, names: list[str]) -> str | None:
        periods = await read_periods(counter.draft, self.series, names)
        lasts = [await replace(counter, name=n, period=p).last_number() for n, p in periods.items()]
        newest = max(
            filter(None, lasts),
            key=lambda number: (number.day, number.issued_ms, number.period == counter.name),
            default=None,
        )
        return newest.value if newest else None


async def named_period(draft: Draft, key: str, period: str | None) -> Counter:
    """Open a period by name. One that has begun is found even after a change of reset."""
    series = await read_series(draft, key)
    named = period and is_period_name(period)
    if period and named and (begun := await draft.read(period_key(draft.workspace, key, period))):
        return replace(await Counter.open(draft, key, series), name=period, period=begun)
    return await Counter.open(draft, key, series, period=period)


async def number_printed_as(
    draft: Draft, key: str, value: str, period: str | None
) -> NumberChange | None:
    value = composed(check_text("number", value, MAX_VALUE_LENGTH))
    series = await stored_series(draft, key)
    if series.definition is None:
        return None
    if period is not None:
        period = (await named_period(draft, key, period)).name
    elif series.definition.unique_within == "period":
        raise InvalidInput(
            f"series {key!r} prints its numbers again in each period; name one (period=, --period)"
        )
    indexes = [value_key(draft.workspace, key, value)]
    if series.repeats:
        indexes.append(period_value_key(draft.workspace, key, period or ANY_PERIOD, value))
    for index in indexes:
        number = await number_at(draft, await draft.read(index))
        # A counter that was issued again on another day may print differently now.
        if number and number.value == value and period in (None, number.period):
            return number
    return None


class Find(SeriesQuery, frozen=True):
    name: ClassVar[str] = "documents.find"
    value: str
    period: str | None = None

    async def run(self, draft: Draft) -> NumberFieldsOrNone:
        number = await number_printed_as(draft, self.series, self.value, self.period)
        return number_fields(draft.workspace, number) if number else None


class FindByObject(DocumentOperation, frozen=True):
    name: ClassVar[str] = "documents.find_by_object"
    query: ClassVar[bool] = True
    object_ref: ObjectRef

    def __post_init__(self) -> None:
        check_object_ref(self.object_ref)

    def needs(self, workspace: str) -> Iterable[str]:
        return [object_key(workspace, self.object_ref)]

    async def run(self, draft: Draft) -> NumberFieldsOrNone:
        number = await number_of_object(draft, self.object_ref)
        return number_fields(draft.workspace, number) if number else None


class ListNumbers(SeriesQuery, frozen=True):
    """One page of a period's numbers, by counter."""

    name: ClassVar[str] = "documents.numbers"
    period: str | None = None
    after: int = 0

    async def run(self, draft: Draft) -> Annotated[list[dict[str, Any]], list[DocumentNumber]]:
        counter = await named_period(draft, self.series, self.period)
        wanted = list(islice(counter.counters_above(self.after), _PAGE_NUMBERS))
        await draft.load(number_key(draft.workspace, self.series, counter.name, n) for n in wanted)
        page: list[dict[str, Any]] = []
        size_bytes = 0
        for number in filter(None, [await counter.number(n) for n in wanted]):
            size_bytes += len(number.payload) + _NUMBER_BYTES
            if page and size_bytes > MAX_PAYLOAD_BYTES:
                break
            page.append(number_fields(draft.workspace, number))
        return page


class ReadDefinition(SeriesOperation, frozen=True):
    """Gives the definition that is in force for a series."""

    name: ClassVar[str] = "documents.read_definition"
    query: ClassVar[bool] = True

    async def run(self, draft: Draft) -> Definition:
        return definition_of(draft, self.series, await read_series(draft, self.series))
