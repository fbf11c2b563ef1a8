"""Works out the events that raise a log's state to everything that is known."""

import time
from collections.abc import Iterator
from datetime import date
from itertools import groupby, islice
from typing import Any

from msgspec import Raw
from msgspec.structs import replace

from projections.documents import NO_PERIOD, Period, Series, period_key, reservation_key, series_key
from projections.layout import encode_value, split_key
from projections.notes import HIGHEST_FORMAT, RESUMED_AT
from projections.numbers import ANY_NUMBER, BUILT_IN, MAX_NUMBER, NUMBERS, WLOG_OFFSET
from projections.receipts import LAST_ORIGIN
from projections.records import DELETED, RECORDS
from projections.wlog import WLOG
from sequencer.documents.reset_changes import inherited, predecessors
from sequencer.processor.settings import Settings
from sequencer.recovery.appender import operator_event
from sequencer.recovery.comparison import at_least
from sequencer.recovery.scratch import Scratch
from sequencer.series.definitions import checked
from sequencer.series.periods import day_of, period_of
from storage_adapters.events.document_changes import Import, NumberChange, Reserve, Void
from storage_adapters.events.event import Event
from storage_adapters.events.notes import Restore
from storage_adapters.ports import ORDERED_PREFIX, STORE_FORMAT

_NUMBERS_PER_EVENT = 100
_VALUE_BYTES_PER_EVENT = 128 * 1024
_SERIES, _PERIODS, _DOCUMENTS = "s", "p", "d"
#: Numbers have events of their own, and the WLog index would point at events that are gone.
_NOT_RESTORED = (NUMBERS.letter, WLOG.letter, LAST_ORIGIN, RESUMED_AT, HIGHEST_FORMAT)


class Restorer:
    """`logged` is the fold of the log alone. The caller applies each event to it before the next.

    `known` is the store, with the log's later events on top.
    """

    def __init__(self, logged: Scratch, known: Scratch, margin: int) -> None:
        self._logged = logged
        self._known = known
        self._margin = margin

    def numbers(self, firsts: dict[str, int]) -> Iterator[Event]:
        """The margin counts from a sequence's value in `firsts`, if that is higher."""
        unused = {name: first - 1 for name, first in firsts.items()}
        for key in self._logged.keys(NUMBERS.letter):
            self._known.put(key, at_least(self._logged.get(key), self._known.get(key)))
            self._known.spill_if_large(len(key))
        for key in self._known.keys(NUMBERS.letter):
            if workspace := split_key(key)[0]:
                known = at_least(unused, self._known.get(key))
                yield from self._raise(workspace, self._logged.get(key) or {}, known)

    def values(self, *, log_wins: bool) -> Iterator[Event]:
        """With `log_wins`, a record or a binding that both sides have stays as the log has it."""
        yield from self._voids()
        for workspace, changes in groupby(self._changes(log_wins), lambda c: _workspace_of(c[0])):
            note, size_bytes = Restore(STORE_FORMAT), 0
            for key, data in changes:
                if size_bytes > _VALUE_BYTES_PER_EVENT:
                    yield self._event(workspace, note)
                    note, size_bytes = Restore(STORE_FORMAT), 0
                if data is None:
                    note.dropped.append(key)
                else:
                    note.values[key] = Raw(data)
                size_bytes += 6 * len(key) + len(data or b"")  # A key may need escapes.
            yield self._event(workspace, note)

    def floors(self, reason: str, settings: Settings) -> Iterator[Event]:
        """An import for each open period: nothing at or below its counter is issued again."""
        if self._margin:
            self._begin_current_periods(settings)
        for key in self._logged.keys(_PERIODS):
            period: Period = self._logged.get(key)
            last = min(period.last + self._margin, MAX_NUMBER)
            if last > period.imported and not period.closed:
                workspace, rest = split_key(key)
                name, _, series = rest.partition("/")
                state: Series | None = self._logged.get(series_key(workspace, series))
                change = Import(series, name, last, state.latest_day if state else date.min, reason)
                yield self._event(workspace, Restore(STORE_FORMAT), documents=[change])

    def _voids(self) -> Iterator[Event]:
        """A lost void is logged again, since the report and the audit read no restored values."""
        for key in self._known.keys(_DOCUMENTS):
            if not isinstance(void := self._known.get(key), Void):
                continue
            logged, workspace = self._logged.get(key), _workspace_of(key)
            if logged and not isinstance(logged, Void) and logged.value == void.value:
                period = self._logged.get(period_key(workspace, void.series, void.period))
                if (day := period.latest_committed_day) == logged.day:
                    day = void.latest_committed_day
                # The void drops its object, which may have another number by now.
                change = replace(void, object_ref=None, latest_committed_day=day)
                yield self._event(workspace, Restore(STORE_FORMAT), documents=[change])

    def _begin_current_periods(self, settings: Settings) -> None:
        """Lost events may have begun today's period, which would otherwise start anew."""
        now_ms = int(time.time() * 1000)
        for key in self._logged.keys(_SERIES):
            series: Series = self._logged.get(key)
            workspace, series_name = split_key(key)
            definitions = [series.definition]
            # Lost events may also have adopted the settings' definition, with a higher first value.
            if series.source != "tenant" and (shared := settings.series.get(series_name)):
                definitions.append(checked(series_name, shared, settings.timezone))
            for definition in sorted(filter(None, definitions), key=lambda each: -each.first):
                name = period_of(definition, day_of(definition, None, now_ms))
                place = period_key(workspace, series_name, name)
                period: Period = self._logged.get(place) or NO_PERIOD
                others = {
                    other: self._logged.get(period_key(workspace, series_name, other)) or NO_PERIOD
                    for other in predecessors(series, definition, name)
                }
                start = max(definition.first - 1, inherited(series, definition, name, others))
                last = period.last or start
                self._logged.put(place, replace(period, last=last))
                self._logged.spill_if_large(len(place))

    def _raise(
        self, workspace: str, logged: dict[str, int], known: dict[str, int]
    ) -> Iterator[Event]:
        raised = {
            name: min(last + self._margin, BUILT_IN.get(name, ANY_NUMBER)[-1])
            for name, last in known.items()
            if last + self._margin > logged.get(name, 0)
        }
        if not raised:
            return
        wlog_offset = raised.pop(WLOG_OFFSET, logged.get(WLOG_OFFSET, 0))
        pairs = ((name, (last, last)) for name, last in raised.items())
        for _ in range(0, len(raised) or 1, _NUMBERS_PER_EVENT):
            numbers, wlog_offset = dict(islice(pairs, _NUMBERS_PER_EVENT)), wlog_offset + 1
            yield self._event(
                workspace, Restore(STORE_FORMAT), numbers=numbers, wlog_offset=wlog_offset
            )

    def _changes(self, log_wins: bool) -> Iterator[tuple[str, bytes | None]]:
        for key in self._known.keys(""):
            if key.startswith(_NOT_RESTORED) or (known := self._known.get(key)) is None:
                continue
            if key[0] == RECORDS.letter and self._logged.get(DELETED.key(*split_key(key))):
                continue
            logged = self._logged.get(key)
            value = known if logged is None else _merged(known, logged, log_wins)
            if value != logged:
                yield key, encode_value(value)
            if key[0] == DELETED.letter and not log_wins:
                record_key = RECORDS.key(*split_key(key))
                if self._logged.get(record_key) is not None:
                    yield record_key, None
        for key in self._logged.keys(ORDERED_PREFIX):
            due = self._logged.get(key)
            # The reservation may end in an event that is not applied yet, so ask both sides.
            if due and not all(
                isinstance(side.get(reservation_key(*due)), Reserve | None)
                for side in ([self._logged] if log_wins else [self._logged, self._known])
            ):
                yield key, None

    def _event(self, workspace: str, note: Restore, **fields: Any) -> Event:
        reached = (self._logged.get(NUMBERS.key(workspace)) or {}).get(WLOG_OFFSET, 0)
        return operator_event(note, **{"workspace": workspace, "wlog_offset": reached + 1} | fields)


def _merged(known: Any, logged: Any, log_wins: bool) -> Any:
    for void, other in ((known, logged), (logged, known)):
        if isinstance(void, Void) and isinstance(other, NumberChange) and void.value == other.value:
            return void  # A number stays void, whether the log or the store has its void.
    value = at_least(logged, known) if log_wins else at_least(known, logged)
    if isinstance(value, Period):
        return replace(value, closed=known.closed or logged.closed)
    if isinstance(value, Series):
        return replace(
            value,
            # An extra claim is harmless, but a missing claim would never be settled.
            claimed=tuple(dict.fromkeys(known.claimed + logged.claimed)),
            repeats=known.repeats or logged.repeats,
            start_day=max(known.start_day, logged.start_day),
        )
    return value


def _workspace_of(key: str) -> str:
    return key.split("/", 2)[2] if key.startswith(ORDERED_PREFIX) else split_key(key)[0]
