"""Formats such as `INV-{YYYY}-{0000}`: which are safe, and what they print."""

from collections.abc import Mapping
from datetime import date
from functools import lru_cache

from sequencer.errors import InvalidInput, InvalidSeries
from sequencer.inputs import check_identifier, check_text, unknown
from sequencer.series.characters import composed, require_trimmed, require_visible
from sequencer.series.periods import fiscal_start
from sequencer.series.tokens import (
    FISCAL,
    FISCAL_RANGE,
    WEEK_YEAR,
    YEAR,
    Part,
    check_digits,
    date_text,
    names_in,
    parts_of,
)
from storage_adapters.events.document_changes import Definition

#: The caller's values for tokens such as {branch}, by name.
Fields = dict[str, str]

_MAX_FIELDS = 40  # No more fields than this fit into the longest format.
_MAX_FIELD_LENGTH = 80


def check_format(definition: Definition) -> None:
    parts = parts_of(definition.format)
    require_visible("".join(part.text for part in parts if part.kind == "text"), "the format")
    require_trimmed(definition.format, "the format")
    kinds = [part.kind for part in parts]
    if (counters := kinds.count("counter")) != 1:
        raise InvalidSeries(f"the format needs one counter such as {{0000}}, but has {counters}")
    if "check" in kinds[: kinds.index("counter")]:
        raise InvalidSeries("a check digit covers the digits before it; put it after the counter")
    used = names_in(definition.format, "date")
    if definition.fiscal_year_start_month is None and (
        used & FISCAL or definition.reset == "fiscal_yearly" or definition.fiscal_year_start_day
    ):
        raise InvalidSeries("a fiscal year needs `fiscal_year_start_month`")
    if fiscal_start(definition) == (1, 1) and used & FISCAL_RANGE:
        raise InvalidSeries("a fiscal year from January spans no two years; use {FY}")
    if definition.unique_within == "period":
        if definition.reset == "never":
            raise InvalidSeries('unique_within="period" needs a reset')
    elif lacking := _lacking(definition, used):
        raise InvalidSeries(
            f"with the reset {definition.reset!r} the format could print one number twice: it "
            f'needs {lacking}. If that is meant, set unique_within="period"'
        )


def _lacking(definition: Definition, used: set[str]) -> str | None:
    """What must be added so that the printed date tells every two periods apart."""
    # The calendar year and the fiscal year follow from each other, if the printed date shows on
    # which side of the fiscal year's start it lies.
    start = fiscal_start(definition)
    shows_side = start == (1, 1) or ("MM" in used and (start[1] == 1 or "DD" in used))
    either = bool(used & (YEAR | FISCAL)) and shows_side
    year = bool(used & YEAR) or either
    month = year and "MM" in used
    day = month and "DD" in used
    match definition.reset:
        case "yearly" if not year:
            return "{YYYY} or {YY}"
        case "fiscal_yearly" if not (used & FISCAL or either):
            return "{FY}, {FY_END}, {FY_LONG} or {FY_SHORT}"
        case "monthly" if not month:
            return "the year and {MM}"
        case "weekly" if not (day or ("WW" in used and (month or used & WEEK_YEAR))):
            return "{WW} and the week's own year, {GGGG} or {GG}"
        case "daily" if not day:
            return "the year, {MM} and {DD}"
    return None


def prints_fiscal_year(definition: Definition) -> bool:
    return not FISCAL.isdisjoint(names_in(definition.format, "date"))


def check_fields(fields: object) -> Fields | None:
    """The fields as text, or None if there are none."""
    if fields is None:
        return None
    if not isinstance(fields, Mapping) or len(fields) > _MAX_FIELDS:
        raise InvalidInput(
            f'`fields` maps up to {_MAX_FIELDS} names to values, such as {{"branch": "N1"}}'
        )
    checked = {}
    for given, value in fields.items():
        name = check_text("name of a field", given, longest=120)
        what = f"field {name!r}"
        text = check_text(what, check_identifier(what, value), _MAX_FIELD_LENGTH)
        require_visible(text, f"the {what}")
        require_trimmed(text, f"the {what}")
        checked[name] = composed(text)
    return checked or None


def render(definition: Definition, day: date, counter: int, fields: Fields | None = None) -> str:
    if fields is None and (frame := _frame(definition, day)):
        before, width, after = frame
        return f"{before}{counter:0{width}d}{after}"
    fields = fields or {}
    _require_fields(definition.format, fields)
    text = ""
    for part in dated_parts(definition, day):
        match part.kind:
            case "counter":
                text += f"{counter:0{len(part.text)}d}"
            case "check":
                text += check_digits(part.text, text)
            case "field":
                text += fields[part.text]
            case _:
                text += part.text
    return composed(text)


def render_example(definition: Definition, day: date, counter: int) -> str:
    """A number with `?` for each field, where no caller has given them."""
    fields = dict.fromkeys(names_in(definition.format, "field"), "?")
    return render(definition, day, counter, fields or None)


def _require_fields(format: str, fields: Fields) -> None:
    names = names_in(format, "field")
    if surplus := fields.keys() - names:
        raise InvalidInput(f"for the format {format}: {unknown('field', min(surplus), names)}")
    if lacking := names - fields.keys():
        raise InvalidInput(
            f"the format {format} needs a value for {min(lacking)!r}; pass it in `fields` (--field)"
        )


@lru_cache(1024)
def dated_parts(definition: Definition, day: date) -> tuple[Part, ...]:
    """The format's parts, with the date turned into text."""
    return tuple(
        Part("text", date_text(part, definition, day)) if part.kind == "date" else part
        for part in parts_of(definition.format)
    )


@lru_cache(1024)
def _frame(definition: Definition, day: date) -> tuple[str, int, str] | None:
    """The text before the counter, its least width and the text after it, if the day fixes them."""
    parts = dated_parts(definition, day)
    [at, *others] = [n for n, part in enumerate(parts) if part.kind != "text"]
    if others:
        return None
    texts = [part.text for part in parts]
    return "".join(texts[:at]), len(texts[at]), "".join(texts[at + 1 :])
