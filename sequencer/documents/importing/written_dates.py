"""Reads a column of dates as spreadsheets save them. The column as a whole shows their order."""

import re
from contextlib import suppress
from datetime import date
from functools import lru_cache
from typing import Literal, get_args

from sequencer.errors import InvalidInput
from sequencer.series.periods import parse_at

DateOrder = Literal["dmy", "mdy", "ymd"]
_ORDERS: tuple[DateOrder, ...] = get_args(DateOrder)
#: A date in ISO 8601, under each order in which it can be read.
_Readings = dict[DateOrder, str]

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: str(number)
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, None)
}
_WITH_OFFSET = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:[\d:.,]+(Z|[+-][\d:]+)", re.ASCII)
_TIME = re.compile(r"[T,\s]+\d\d?:\d\d(:\d\d([.,]\d+)?)?(\s*[AP]\.?M\.?)?$", re.IGNORECASE)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)", re.ASCII)
_PARTS = re.compile(
    r"([0-9]{1,4}|[a-z]+)[-/.,\s年]+([0-9]{1,2}|[a-z]+)[-/.,\s月]+([0-9]{1,4})[.日]?"
)
_MAX_LENGTH = 64
_FIRST_YEAR_OF_LAST_CENTURY = 69  # As in POSIX.


class WrittenDates:
    def __init__(self, order: DateOrder | None) -> None:
        if order not in (None, *_ORDERS):
            raise InvalidInput(f"the order of dates must be one of {', '.join(_ORDERS)}")
        self._order = order
        #: Each text's first line and readings.
        self._found: dict[str, tuple[int, _Readings]] = {}

    def add(self, line: int, text: str) -> None:
        if text in self._found:
            return
        readings = _readings(text, self._order) if len(text) <= _MAX_LENGTH else {}
        if not readings:
            order = f" in the order {self._order}" if self._order else ""
            raise InvalidInput(f"{text[:40]!r} is no date{order}; write it like 2025-12-31")
        self._found[text] = line, readings

    def settle(self, where: str) -> dict[str, str]:
        """Each text in ISO 8601. Raises `InvalidInput` unless all agree on one reading."""
        orders, shown_by = list(_ORDERS), ""
        for text, (line, readings) in self._found.items():
            if not (left := [order for order in orders if order in readings]):
                raise InvalidInput(
                    f"{where}: day and month stand in another order in line {line} ({text}) than "
                    f"in {shown_by}; write all dates alike"
                )
            if left != orders:
                orders, shown_by = left, f"line {line} ({text})"
        for text, (line, readings) in self._found.items():
            # No spreadsheet puts the month first between dots.
            dotted = orders[0] == "dmy" and _TIME.sub("", text).count(".") >= 2
            if len({readings[order] for order in orders}) > 1 and not dotted:
                choices = " or ".join(f"{order} for {readings[order]}" for order in orders)
                raise InvalidInput(
                    f"{where}, line {line}: no date in the file shows how to read {text}; pass "
                    f"--date-order (date_order=) with {choices}"
                )
        return {text: readings[orders[0]] for text, (_, readings) in self._found.items()}


def _readings(text: str, order: DateOrder | None) -> _Readings:
    if _WITH_OFFSET.fullmatch(text):  # The series' zone decides on which day this time falls.
        with suppress(InvalidInput):
            return dict.fromkeys(_ORDERS, parse_at(text).isoformat())
    return _readings_of_day(_TIME.sub("", text).lower(), order)


@lru_cache(4096)
def _readings_of_day(text: str, order: DateOrder | None) -> _Readings:
    if not (match := _COMPACT.fullmatch(text) or _PARTS.fullmatch(text)):
        return {}
    a, b, c = match.groups()
    if a.isdigit() and len(a) == 4:
        certain = _iso(a, b, c)
    elif b.isalpha():
        certain = _iso(c, b, a)
    elif a.isalpha():
        certain = _iso(c, a, b)
    else:
        found = {"dmy": _iso(c, b, a), "mdy": _iso(c, a, b), "ymd": _iso(a, b, c)}
        # People put a year of two digits first only in dates that have dashes.
        wanted = (order,) if order else _ORDERS if "-" in text else _ORDERS[:2]
        return {each: iso for each in wanted if (iso := found[each])}
    return dict.fromkeys(_ORDERS, certain) if certain else {}


def _iso(year: str, month: str, day: str) -> str | None:
    with suppress(ValueError):
        if len(year) == 2:
            year = ("19" if int(year) >= _FIRST_YEAR_OF_LAST_CENTURY else "20") + year
        if len(year) == 4:
            return date(int(year), int(_MONTH_NUMBERS.get(month, month)), int(day)).isoformat()
    return None
