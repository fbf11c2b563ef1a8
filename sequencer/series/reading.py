"""Reads a printed number: its counter, and whether it belongs to a period."""

import re
from collections.abc import Callable
from datetime import date, timedelta
from functools import lru_cache
from os.path import commonprefix

from projections.numbers import MAX_NUMBER
from sequencer.errors import InvalidInput
from sequencer.series.characters import composed
from sequencer.series.formats import check_fields, dated_parts, render, render_example
from sequencer.series.periods import YEARS, days_of
from sequencer.series.tokens import CHECKS, Part, date_text, parts_of
from storage_adapters.events.document_changes import Definition

# A regular expression tries every way to share a text out among the fields.
MAX_READ_FIELDS = 3


def read_number(definition: Definition, day: date, text: str) -> tuple[int, str]:
    """The counter, and the number as the series prints it on that day."""
    text = composed(text)
    if text.isdigit() and (example := render_example(definition, day, 1)).isdigit():
        text = text.zfill(len(example))  # A spreadsheet drops the zeros in front.
    longest, shortest = _patterns(definition, day)
    if not (match := longest.fullmatch(text)):
        raise InvalidInput(
            f"{text!r} does not fit the format {definition.format}, which on {day} prints numbers "
            f"such as {render_example(definition, day, 1)}"
        )
    fields = match.groupdict()
    counter = int(fields.pop("_counter"))
    if fields and (other := shortest.fullmatch(text)) and int(other["_counter"]) != counter:
        raise InvalidInput(
            f"the counter of {text!r} could be {counter} or {int(other['_counter'])}, as the "
            f"format {definition.format} does not set it apart from a field"
        )
    if not 1 <= counter < MAX_NUMBER:
        raise InvalidInput(f"the counter of {text!r} must be from 1 to {MAX_NUMBER - 1}")
    value = render(definition, day, counter, check_fields(fields) if fields else None)
    if value != text:
        raise InvalidInput(f"the format {definition.format} prints {text!r} as {value!r}")
    return counter, value


@lru_cache(1024)
def _patterns(definition: Definition, day: date) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """One that gives the counter as many digits as it can, and one that gives it as few."""
    longest, shortest, names = "", "", set()
    for part in dated_parts(definition, day):
        match part.kind:
            case "counter":
                longest += "(?P<_counter>[0-9]+)"
                shortest += f"(?P<_counter>[0-9]{{{len(part.text)},}}?)"
                continue
            case "field" if part.text not in names:
                names.add(part.text)
                longest += f"(?P<{part.text}>.{{1,80}}?)"
                shortest += f"(?P<{part.text}>.{{1,80}})"
                continue
            case "field":
                both = f"(?P={part.text})"
            case "check":
                both = "[0-9]" * CHECKS[part.text]
            case _:
                both = re.escape(part.text)
        longest, shortest = longest + both, shortest + both
    if len(names) > MAX_READ_FIELDS:
        raise InvalidInput(f"numbers with more than {MAX_READ_FIELDS} fields cannot be read")
    return re.compile(longest), re.compile(shortest)


def period_pattern(definition: Definition, period: str) -> tuple[str, Callable[[str], bool]]:
    """The text with which all of a period's numbers begin, and a test for such a number."""
    days: list[date | None] = [None]
    if period != "all":
        start, end = days_of(definition, period)
        days = [start + timedelta(n) for n in range((end - start).days + 1)]
    # Day by day, since a fiscal year prints only some months with each of its two years.
    prefixes, patterns = zip(*{_shape_on(definition, day) for day in days}, strict=True)
    fullmatch = re.compile("|".join(sorted(patterns))).fullmatch

    def fits(text: str) -> bool:
        # A series is often defined to begin above the numbers that were given out before it.
        match = fullmatch(text)
        return match is not None and int(match[match.lastindex or 0]) >= definition.first

    return commonprefix(prefixes), fits  # noqa: RUF071 (they are text, and no paths)


def date_pattern(part: Part, definition: Definition) -> str:
    """Matches what a date token prints on any day, at its full width."""
    return re.sub("[0-9]", "[0-9]", date_text(part, definition, date(YEARS[-1], 6, 1)))


def _shape_on(definition: Definition, day: date | None) -> tuple[str, str]:
    """The prefix of a day's numbers, and a pattern whose group is the counter. None is any day."""
    prefix, pattern, fixed = "", "", True
    for part in dated_parts(definition, day) if day else parts_of(definition.format):
        fixed = fixed and part.kind not in ("counter", "check", "field")
        match part.kind:
            case "counter":
                pattern += f"([0-9]{{{len(part.text)}}}|[1-9][0-9]{{{len(part.text)},}})"
            case "check":
                pattern += "[0-9]" * CHECKS[part.text]
            case "field":
                pattern += ".{1,80}?"
            case "date" if day is None:
                fixed = False
                pattern += date_pattern(part, definition)
            case _:
                pattern += re.escape(part.text)
        prefix += part.text if fixed else ""
    return prefix, pattern
