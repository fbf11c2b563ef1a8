"""Checks the numbers of each event against those before it."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from projections import documents
from projections.documents import NO_PERIOD, NO_SERIES, Place
from projections.layout import Values
from projections.numbers import ANY_NUMBER, BUILT_IN, NUMBERS, WLOG_OFFSET
from sequencer.recovery.scratch import Scratch
from storage_adapters.events.document_changes import Cancel, ImportNumber, Issue, Reclaim, Reserve
from storage_adapters.events.event import Event

_NO_NUMBERS: dict[str, int] = {}


class NumberFault(NamedTuple):
    severity: Literal["critical", "warning"]
    kind: str
    sequence: str
    first: int
    last: int
    message: str


def number_faults(event: Event, state: Scratch, *, whole: bool) -> list[NumberFault]:
    """Unless `state` comes from the `whole` log, an absent value proves nothing."""
    if event.note:
        return []
    found: list[NumberFault] = []
    before = state.get(NUMBERS.key(event.workspace)) or _NO_NUMBERS
    offset, reached = event.wlog_offset, before.get(WLOG_OFFSET, 0)
    if offset != reached + 1 and (whole or reached):
        found.append(_out_of_step(WLOG_OFFSET, offset, offset, reached))
    for name, (first, last) in event.numbers.items():
        reached = before.get(name, 0)
        if first == reached + 1 or last not in BUILT_IN.get(name, ANY_NUMBER):
            continue
        if first <= reached or ((whole or reached) and name not in event.jumps):
            reached = reached or BUILT_IN.get(name, ANY_NUMBER).start - 1
            if first != reached + 1:
                found.append(_out_of_step(name, first, last, reached))
    if event.documents:
        found += _in_documents(event, state, whole)
    return found


def _out_of_step(sequence: str, first: int, last: int, reached: int) -> NumberFault:
    if first > reached:
        kind = "missing_wlog_offsets" if sequence == WLOG_OFFSET else "missing_numbers"
        return NumberFault("warning", kind, sequence, reached + 1, first - 1, f"jumps to {first}")
    kind = "duplicate_numbers" if last >= reached else "decreasing_numbers"
    return NumberFault(
        "critical", kind, sequence, first, min(last, reached), f"has {first} after {reached}"
    )


def _in_documents(event: Event, state: Scratch, whole: bool) -> Iterator[NumberFault]:
    changes: Values = {}
    for change in event.documents:
        if isinstance(change, Issue | Reserve | ImportNumber):
            yield from _in_number(event.workspace, change, state, changes, whole)
        if change is not event.documents[-1]:
            documents.apply(event.workspace, change, state.get, changes)


def _in_number(
    workspace: str,
    number: Issue | Reserve | ImportNumber,
    state: Scratch,
    changes: Values,
    whole: bool,
) -> Iterator[NumberFault]:
    place = Place(number.series, number.period, number.counter)
    name, counter = f"{number.series}/{number.period}", number.counter
    keys = documents.needs(workspace, number)
    series, period = (changes.get(key) or state.get(key) for key in keys)
    definition, period = (series or NO_SERIES).definition, period or NO_PERIOD
    reached = period.last or (definition.first - 1 if definition else 0)
    key = documents.number_key(workspace, number.series, number.period, counter)
    if isinstance(number, ImportNumber):  # Past documents come in any order.
        if not isinstance(changes.get(key) or state.get(key), Cancel | Reclaim | None):
            yield _out_of_step(name, counter, counter, counter)
    elif counter > reached + 1 and whole:
        yield _out_of_step(name, counter, counter, reached)
    elif counter <= period.last and counter not in period.free:
        if changes.get(key) or state.get(key):
            yield _out_of_step(name, counter, counter, counter)
        elif whole:
            yield _out_of_step(name, counter, counter, period.last)
    key = documents.own_value_key(workspace, number)
    if (changes.get(key) or state.get(key) or place) != place:
        message = f"prints {number.value!r} a second time"
        yield NumberFault("critical", "duplicate_values", name, counter, counter, message)
