"""Series, their periods and numbers, and the indexes by value, object, reservation and expiry."""

from collections.abc import Callable
from functools import lru_cache
from itertools import takewhile
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from projections.layout import Space, Values
from projections.sorted_set import EMPTY, SortedSet, sorted_set
from storage_adapters.base_types import date
from storage_adapters.events.document_changes import (
    COMMITTED,
    AnyNumberChange,
    Close,
    Define,
    Definition,
    DocumentChange,
    Import,
    ImportNumber,
    Issue,
    NumberChange,
    ObjectRef,
    Reserve,
    Source,
    Void,
)
from storage_adapters.ports import ORDERED_PREFIX

_Spans = SortedSet[tuple[int, int]]
# Less than a page of `numbers`, which so is never empty before the end.
_MAX_HOLE = 100


class Series(Struct, frozen=True, omit_defaults=True, gc=False):
    #: None for a series that was only imported.
    definition: Definition | None = None
    source: Source = "simple"
    #: The highest counter and the latest day of any period.
    highest: int = 0
    latest_day: date = date.min
    #: The same two when the reset last changed. A period that began by then goes on from there.
    carry: tuple[int, date] | None = None
    #: The ID, claims table and expiry of each open reservation that has such a table.
    claimed: tuple[tuple[str, str, int], ...] = ()
    #: Whether any of its definitions has allowed a value again in another period.
    repeats: bool = False
    #: The latest day of a month on which any of its fiscal years has started.
    start_day: int = 1


class Period(Struct, frozen=True, omit_defaults=True, gc=False):
    last: int = 0
    #: The runs of counters that were given out here, or imported as documents.
    spans: _Spans = EMPTY
    #: The counters to issue again, lowest first.
    free: SortedSet[int] = EMPTY
    #: The last imported counter. It and those below may be in use elsewhere, and are never reused.
    imported: int = 0
    latest_committed_day: date = date.min
    closed: bool = False


class Place(Struct, frozen=True, array_like=True, gc=False):
    series: str
    period: str
    counter: int


_SERIES = Space("s", Series, hot=True)
_PERIODS = Space("p", Period, hot=True)
_NUMBERS = Space("d", AnyNumberChange)
_VALUES = Space("v", Place)
_PERIOD_VALUES = Space("u", Place)
_OBJECTS = Space("b", Place)
_RESERVATIONS = Space("h", AnyNumberChange)
#: An open reservation's workspace and ID, under a key that sorts by expiry.
_DUE = Space(ORDERED_PREFIX, tuple[str, str])

NO_SERIES, NO_PERIOD = Series(), Period()
#: In `period_value_key`, stands for whichever period printed the value last.
ANY_PERIOD = ""


@lru_cache(1024)  # One number asks for the keys of its series and period several times.
def series_key(workspace: str, series: str) -> str:
    return _SERIES.key(workspace, series)


@lru_cache(1024)
def period_key(workspace: str, series: str, period: str) -> str:
    return _PERIODS.key(workspace, f"{period}/{series}")


def number_key(workspace: str, series: str, period: str, counter: int) -> str:
    return _NUMBERS.key(workspace, f"{period}/{counter}/{series}")


def value_key(workspace: str, series: str, value: str) -> str:
    return _VALUES.key(workspace, f"{len(series)}:{series}/{value}")


def period_value_key(workspace: str, series: str, period: str, value: str) -> str:
    """Takes the place of `value_key` for a value that is unique only within its period."""
    return _PERIOD_VALUES.key(workspace, f"{period}/{len(series)}:{series}/{value}")


def own_value_key(workspace: str, number: NumberChange) -> str:
    """The key that no other number may have."""
    if number.per_period:
        return period_value_key(workspace, number.series, number.period, number.value)
    return value_key(workspace, number.series, number.value)


def object_key(workspace: str, ref: ObjectRef) -> str:
    return _OBJECTS.key(workspace, f"{len(ref[0])}:{ref[0]}/{ref[1]}")


def reservation_key(workspace: str, reservation: str) -> str:
    return _RESERVATIONS.key(workspace, reservation)


def due_before(time_ms: int) -> str:
    """An ordered key above those of all reservations that expire before this time."""
    return f"{_DUE.letter}{time_ms:016d}"


def needs(workspace: str, change: DocumentChange) -> list[str]:
    keys = [series_key(workspace, change.series)]
    if not isinstance(change, Define):
        keys.append(period_key(workspace, change.series, change.period))
    return keys


def apply(
    workspace: str, change: DocumentChange, before: Callable[[str], Any], changes: Values
) -> None:
    key = series_key(workspace, change.series)
    series = changes.get(key) or before(key) or NO_SERIES
    if isinstance(change, Define):
        changes[key] = _defined(series, change)
        return
    if isinstance(change, (Issue, Reserve, Import, ImportNumber)):
        counter = change.last if isinstance(change, Import) else change.counter
        highest = counter if counter > series.highest else series.highest
        day = change.day if change.day > series.latest_day else series.latest_day
        changes[key] = series = Series(
            series.definition,
            series.source,
            highest,
            day,
            series.carry,
            series.claimed,
            series.repeats,
            series.start_day,
        )
    if isinstance(change, NumberChange) and change.claims_table:
        changes[key] = _with_claim(series, change, change.claims_table)
    key = period_key(workspace, change.series, change.period)
    period = changes.get(key) or before(key) or NO_PERIOD
    if isinstance(change, Close):
        changes[key] = replace(period, closed=True)
    elif isinstance(change, Import):
        imported = max(period.imported, change.last)
        free = sorted_set(period.free.at_least(imported + 1))
        last = max(period.last, imported)
        changes[key] = replace(period, last=last, imported=imported, free=free)
    else:
        changes[key] = _with_number(period, change)
        _index(workspace, change, changes)


def _defined(series: Series, change: Define) -> Series:
    carry = series.carry
    if series.highest and _calendar(series.definition) != _calendar(change.definition):
        carry = (series.highest, series.latest_day)
    return replace(
        series,
        definition=change.definition,
        source=change.source,
        carry=carry,
        repeats=series.repeats or change.definition.unique_within == "period",
        start_day=max(series.start_day, change.definition.fiscal_year_start_day or 1),
    )


def _with_claim(series: Series, change: NumberChange, table: str) -> Series:
    claim, claimed = (change.reservation or "", table, change.expires_ms or 0), series.claimed
    if isinstance(change, Reserve):
        # A claim is reserved only once, so a long transaction need not search its others.
        return replace(series, claimed=(*claimed, claim))
    if claim not in claimed:
        return series
    at = claimed.index(claim)
    return replace(series, claimed=claimed[:at] + claimed[at + 1 :])


def _calendar(definition: Definition | None) -> object:
    """What decides which days share a counter."""
    if definition is None:
        return "never"
    if definition.reset == "fiscal_yearly":
        return definition.fiscal_year_start_month, definition.fiscal_year_start_day
    return definition.reset


def _with_number(period: Period, change: NumberChange) -> Period:
    counter, last, spans, free = change.counter, period.last, period.spans, period.free
    if type(change) is ImportNumber:
        last, spans = max(last, counter), _spans_with(spans, counter)
    elif counter > last:
        last = counter
        if (span := spans.last()) and span[1] == counter - 1:
            spans = spans.with_last_raised((span[0], counter))
        else:
            spans = spans.with_item((counter, counter))
    if change.reusable:
        free = free.with_item(counter)
    elif free:
        free = free.without(counter)
    day = period.latest_committed_day
    if type(change) is Void:
        day = change.latest_committed_day
    elif change.day > day and isinstance(change, COMMITTED):
        day = change.day
    return Period(last, spans, free, period.imported, day, period.closed)


def _spans_with(spans: _Spans, counter: int) -> _Spans:
    """Small holes stay inside a span, since a period is read and written whole."""
    first = last = counter
    for span in (
        *takewhile(lambda span: span[1] >= counter - _MAX_HOLE, spans.below((counter, 0))),
        *takewhile(lambda span: span[0] <= counter + _MAX_HOLE, spans.at_least((counter, 0))),
    ):
        first, last, spans = min(first, span[0]), max(last, span[1]), spans.without(span)
    return spans.with_item((first, last))


def _index(workspace: str, change: NumberChange, changes: Values) -> None:
    place = Place(change.series, change.period, change.counter)
    changes[number_key(workspace, change.series, change.period, change.counter)] = change
    if isinstance(change, (Issue, Reserve, ImportNumber)):
        if change.per_period:
            for period in (change.period, ANY_PERIOD):
                changes[period_value_key(workspace, change.series, period, change.value)] = place
        else:
            changes[value_key(workspace, change.series, change.value)] = place
    if change.object_ref:  # After a void it stays, until the object gets another number.
        changes[object_key(workspace, change.object_ref)] = place
    if change.reservation and change.expires_ms is not None:
        changes[reservation_key(workspace, change.reservation)] = change
        due = f"{due_before(change.expires_ms)}/{change.reservation}/{workspace}"
        changes[due] = (workspace, change.reservation) if isinstance(change, Reserve) else None
