"""Reads a column of dates as spreadsheets save them. The column as a whole shows their order."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import Literal, NamedTuple, get_args
from zoneinfo import ZoneInfo

from sequencer.documents.importing.written_times import Clock, split_time
from sequencer.errors import InvalidInput
from sequencer.inputs import check_text
from sequencer.series.definitions import check_zone
from sequencer.series.periods import YEARS, parse_at

DateOrder = Literal["dmy", "mdy", "ymd"]
_ORDERS: tuple[DateOrder, ...] = get_args(DateOrder)
#: A day in ISO 8601, under each order in which it can be read.
_Readings = dict[DateOrder, str]

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: str(number)
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, None)
}
_WITH_OFFSET = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:[\d:.,]+(Z|[+-][\d:]+)", re.ASCII)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[.,]0+)?", re.ASCII)
_PARTS = re.compile(
    r"([0-9]{1,4}|[a-z]+)[-/.,\s年년]+([0-9]{1,2}|[a-z]+)[-/.,\s月월]+([0-9]{1,4})[.日일]?"
)
# A spreadsheet counts days from 30 December 1899, and the time of day is the fraction.
_SERIAL = re.compile(r"(\d{5})(?:[.,](\d+))?", re.ASCII)
_SERIAL_ZERO = date(1899, 12, 30)
_SERIALS = range(25_569, 73_051)  # The years 1970 to 2099.
_MAX_LENGTH = 64
_FIRST_YEAR_OF_LAST_CENTURY = 69  # As in POSIX.
# One date such as 25/03/24 may be of either year. A reading that is this much older is suspect.
_MUCH_OLDER = timedelta(days=5 * 365)
_LEAP_DAY = timedelta(days=1)


class _Written(NamedTuple):
    line: int
    #: The text without its time of day.
    day: str
    readings: _Readings
    clock: Clock | None


class WrittenDates:
    def __init__(self, order: DateOrder | None, timezone: str | None = None) -> None:
        if order not in (None, *_ORDERS):
            raise InvalidInput(f"the order of dates must be one of {', '.join(_ORDERS)}")
        if timezone is not None:
            check_zone(check_text("time zone", timezone))
        self._order = order
        self._zone = ZoneInfo(timezone) if timezone else None
        self._found: dict[str, _Written] = {}
        #: The orders under which every number so far shows the year of its date.
        self._shown = set(_ORDERS)

    def add(self, line: int, text: str, number: str) -> None:
        if text not in self._found:
            self._found[text] = self._read(line, text)
        if self._shown and len(set((readings := self._found[text].readings).values())) > 1:
            self._shown &= {order for order, day in readings.items() if _shows(number, day[:4])}

    def _read(self, line: int, text: str) -> _Written:
        if _WITH_OFFSET.fullmatch(text) and len(text) <= _MAX_LENGTH:
            with suppress(InvalidInput):
                return _Written(line, "", dict.fromkeys(_ORDERS, parse_at(text).isoformat()), None)
        day, clock = self._split(text) if len(text) <= _MAX_LENGTH else ("", None)
        readings = _readings(day.lower(), self._order)
        if not readings or (clock and any(int(iso[:4]) not in YEARS for iso in readings.values())):
            order = f" in the order {self._order}" if self._order else ""
            raise InvalidInput(f"{text[:40]!r} is no date{order}; write it like 2025-12-31")
        return _Written(line, day, readings, clock)

    def _split(self, text: str) -> tuple[str, Clock | None]:
        if not (serial := _SERIAL.fullmatch(text)) or int(serial[1]) not in _SERIALS:
            return split_time(text, self._zone)
        day = (_SERIAL_ZERO + timedelta(int(serial[1]))).isoformat()
        seconds = min(round(float(f"0.{serial[2] or 0}") * 86_400), 86_399)
        if self._zone and seconds:
            return day, Clock(timedelta(seconds=seconds), self._zone)
        return day, None

    def settle(self, where: str) -> dict[str, str]:
        """Each text in ISO 8601. Raises `InvalidInput` unless all agree on one reading."""
        possible = self._possible_orders(where)
        orders = possible
        # People write a year of two digits first mostly in dates of digits and dashes. Elsewhere
        # that order is offered only if the rows speak for it, and never taken unasked.
        unusual = not self._order and "ymd" in possible
        unusual = unusual and any(map(_is_unusual, self._found.values()))
        if unusual and not (possible == ["ymd"] or self._year_first_fits_better(possible[0])):
            orders, unusual = possible[:-1], False
        for text, written in self._found.items():
            # No spreadsheet puts the month first between dots.
            dotted = orders[0] == "dmy" and written.day.count(".") >= 2
            differ = len({written.readings[order] for order in orders}) > 1
            if (differ and not dotted) or (unusual and _is_unusual(written)):
                raise InvalidInput(
                    f"{where}, line {written.line}: no date in the file shows how to read {text}; "
                    "pass --date-order (date_order=) with "
                    + " or ".join(f"{order} for {written.readings[order]}" for order in possible)
                )
        return {
            text: clock.on(readings[orders[0]]) if clock else readings[orders[0]]
            for text, (_, _, readings, clock) in self._found.items()
        }

    def _possible_orders(self, where: str) -> list[DateOrder]:
        orders, shown_by = list(_ORDERS), ""
        for text, (line, _, readings, _) in self._found.items():
            if not (left := [order for order in orders if order in readings]):
                raise InvalidInput(
                    f"{where}: day and month stand in another order in line {line} ({text}) than "
                    f"in {shown_by}; write all dates alike"
                )
            if left != orders:
                orders, shown_by = left, f"line {line} ({text})"
        return orders

    def _year_first_fits_better(self, usual: DateOrder) -> bool:
        """The years in the numbers decide. Without them, real dates are close, recent and past."""
        if (usual in self._shown) != ("ymd" in self._shown):
            return "ymd" in self._shown
        (start, end), (usual_start, usual_end) = self._extent("ymd"), self._extent(usual)
        tomorrow = datetime.now(UTC).date() + timedelta(1)
        return end <= tomorrow and (
            end - start + _LEAP_DAY < usual_end - usual_start
            or start - usual_start > _MUCH_OLDER
            or usual_end > tomorrow
        )

    def _extent(self, order: DateOrder) -> tuple[date, date]:
        days = [written.readings[order][:10] for written in self._found.values()]
        return date.fromisoformat(min(days)), date.fromisoformat(max(days))


def _is_unusual(written: _Written) -> bool:
    """Whether the year comes first only by a reading that is rare for this way of writing."""
    differs = written.readings["ymd"] != written.readings.get("dmy")
    return differs and not re.fullmatch(r"[\d\s]+-[\d\s-]+", written.day)


def _shows(number: str, year: str) -> bool:
    return re.search(rf"(?<!\d)(?:{year}|{year[2:]}\D)\D*\d", number) is not None


@lru_cache(4096)
def _readings(text: str, order: DateOrder | None) -> _Readings:
    if not (match := _COMPACT.fullmatch(text) or _PARTS.fullmatch(text)):
        return {}
    a, b, c = match.groups()
    found: dict[DateOrder, str | None]
    if a.isdigit() and (len(a) == 4 or "年" in text or "년" in text):
        found = dict.fromkeys(_ORDERS, _iso(a, b, c))
    elif b.isalpha():
        day_first = _iso(c, b, a)
        year_first = _iso(a, b, c) if len(c) <= 2 else day_first
        found = {"dmy": day_first, "mdy": day_first, "ymd": year_first}
    elif a.isalpha():
        found = dict.fromkeys(_ORDERS, _iso(c, a, b))
    else:
        found = {"dmy": _iso(c, b, a), "mdy": _iso(c, a, b), "ymd": _iso(a, b, c)}
    return {each: iso for each, iso in found.items() if iso and order in (None, each)}


def _iso(year: str, month: str, day: str) -> str | None:
    with suppress(ValueError):
        if len(year) == 2:
            year = ("19" if int(year) >= _FIRST_YEAR_OF_LAST_CENTURY else "20") + year
        if len(year) == 4:
            return date(int(year), int(_MONTH_NUMBERS.get(month, month)), int(day)).isoformat()
    return None
