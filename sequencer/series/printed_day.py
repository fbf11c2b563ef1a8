"""Finds the day that a number prints, for a document whose own date is another."""

import re
from contextlib import suppress
from datetime import date, timedelta
from functools import lru_cache
from itertools import islice

from sequencer.errors import DocumentRefused, InvalidInput
from sequencer.series.characters import composed
from sequencer.series.periods import YEARS
from sequencer.series.reading import MAX_READ_FIELDS, date_pattern, read_number
from sequencer.series.tokens import CHECKS, Part, date_text, names_in, parts_of
from storage_adapters.events.document_changes import Definition

_WITHIN_A_YEAR = ("MM", "DD", "WW")
_YEARS_SEARCHED = 100
# The days of a week's year can lie in three calendar years.
_YEARS_TAKEN = 3


def printed_day(definition: Definition, near: date, text: str) -> date | None:
    """The day closest to `near` on which the series prints this number, if there is one."""
    match = None if _has_many_fields(definition) else _shape(definition).fullmatch(composed(text))
    days = _days_printing(definition, match.groups(), near.year) if match else ()
    if day := min(days, key=lambda day: abs(day - near), default=None):
        with suppress(InvalidInput):
            read_number(definition, day, text)
            return day
    return None


def hides_its_counter(definition: Definition, text: str) -> bool:
    """Whether the series may print a number that cannot be read, because of the format's fields."""
    if _has_many_fields(definition):
        return True
    has_fields = bool(names_in(definition.format, "field"))
    return has_fields and _shape(definition).fullmatch(composed(text)) is not None


def _has_many_fields(definition: Definition) -> bool:
    return sum(part.kind == "field" for part in parts_of(definition.format)) > MAX_READ_FIELDS


@lru_cache(64)
def _shape(definition: Definition) -> re.Pattern[str]:
    """Matches the numbers of any day, with a group for each date token."""
    pattern = ""
    for part in parts_of(definition.format):
        match part.kind:
            case "date":
                digits = date_pattern(part, definition)
                # The year of another era can have fewer digits than it will have later.
                pattern += f"([0-9]{{1,4}}|{digits})" if part.offset else f"({digits})"
            case "counter":
                pattern += f"[0-9]{{{len(part.text)},}}"
            case "check":
                pattern += "[0-9]" * CHECKS[part.text]
            case "field":
                pattern += ".{1,80}?"
            case "text":
                pattern += re.escape(part.text)
    return re.compile(pattern)


@lru_cache(256)
def _days_printing(definition: Definition, texts: tuple[str, ...], near: int) -> tuple[date, ...]:
    """The days, in the years closest to `near`, on which the date tokens print these texts."""
    tokens = (part for part in parts_of(definition.format) if part.kind == "date")
    wanted = list(zip(tokens, texts, strict=True))

    def prints(part: Part, text: str, day: date) -> bool:
        with suppress(DocumentRefused):  # The day may be before the token's era.
            return date_text(part, definition, day) == text
        return False

    def is_possible(year: int) -> bool:
        probes = date(year, 1, 1), date(year, 7, 1), date(year, 12, 31)
        return all(
            part.text in _WITHIN_A_YEAR or any(prints(part, text, day) for day in probes)
            for part, text in wanted
        )

    around = (year for year in YEARS if abs(year - near) <= _YEARS_SEARCHED)
    years = filter(is_possible, sorted(around, key=lambda year: abs(year - near)))
    days = (
        date(year, 1, 1) + timedelta(n) for year in islice(years, _YEARS_TAKEN) for n in range(366)
    )
    return tuple(day for day in days if all(prints(part, text, day) for part, text in wanted))
