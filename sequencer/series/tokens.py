"""The tokens of a format, such as `{YYYY}`, and what each of them prints."""

import re
from datetime import date
from functools import lru_cache
from typing import Literal, NamedTuple

from sequencer.errors import DocumentRefused, InvalidSeries
from sequencer.series.periods import fiscal_start, fiscal_year
from storage_adapters.events.document_changes import Definition

YEAR = {"YYYY", "YY"}
WEEK_YEAR = {"GGGG", "GG"}
FISCAL_RANGE = {"FY_LONG", "FY_SHORT"}
FISCAL_END = {"FY_END", "FY_END_SHORT"}
FISCAL = {"FY", *FISCAL_RANGE, *FISCAL_END}
#: How many digits each check has.
CHECKS = {"LUHN": 1, "MOD97": 2}
_YEARS = YEAR | WEEK_YEAR | FISCAL
_DATES = _YEARS | {"MM", "DD", "WW"}

_TOKEN = re.compile(r"\{([^{}]*)\}")
_ERA = re.compile(r"([A-Z_]+)([+-][1-9][0-9]{0,3})")
_FIELD = re.compile(r"[a-z][a-z0-9_]*")


class Part(NamedTuple):
    kind: Literal["text", "date", "counter", "check", "field"]
    #: The text itself, the token's name, or the counter's zeros.
    text: str
    #: How many years are added for another era, as in {YYYY+543}.
    offset: int = 0


@lru_cache(1024)
def parts_of(format: str) -> tuple[Part, ...]:
    pieces = enumerate(_TOKEN.split(format))  # The split alternates between text and tokens.
    return tuple(_token(each) if n % 2 else Part("text", each) for n, each in pieces)


def names_in(format: str, kind: str) -> set[str]:
    return {part.text for part in parts_of(format) if part.kind == kind}


def _token(text: str) -> Part:
    if set(text) == {"0"}:
        return Part("counter", text)
    if text in _DATES:
        return Part("date", text)
    if text in CHECKS:
        return Part("check", text)
    if (era := _ERA.fullmatch(text)) and era[1] in _YEARS:
        return Part("date", era[1], int(era[2]))
    # A token such as {yyyy} is a mistyped {YYYY}, so it must not pass as a field.
    if _FIELD.fullmatch(text) and text.upper() not in {*_DATES, *CHECKS}:
        return Part("field", text)
    known = " ".join(f"{{{name}}}" for name in [*sorted(_DATES), *CHECKS, "0000", "YYYY+543"])
    raise InvalidSeries(
        f"the token {'{' + text + '}'!r} is none of {known}, nor a field such as {{branch}}"
    )


def date_text(part: Part, definition: Definition, day: date) -> str:
    if part.text not in _YEARS:
        number = {"MM": day.month, "DD": day.day, "WW": day.isocalendar().week}[part.text]
        return f"{number:02d}"
    year = _year(part.text, definition, day) + part.offset
    if year < 1:
        raise DocumentRefused(f"{day} is before the era of {{{part.text}{part.offset:+}}}")
    short, following = f"{year % 100:02d}", f"{(year + 1) % 100:02d}"
    match part.text:
        case "YY" | "GG" | "FY_END_SHORT":
            return short
        case "FY_LONG":
            return f"{year}-{following}"
        case "FY_SHORT":
            return f"{short}-{following}"
    return str(year)


def _year(token: str, definition: Definition, day: date) -> int:
    if token in YEAR:
        return day.year
    if token in WEEK_YEAR:
        return day.isocalendar().year
    ends_later = token in FISCAL_END and fiscal_start(definition) > (1, 1)
    return fiscal_year(definition, day) + ends_later


def check_digits(token: str, before: str) -> str:
    # Importing stdnum slows a program's start, and few series need it.
    from stdnum import luhn
    from stdnum.iso7064 import mod_97_10

    digits = re.sub("[^0-9]", "", before)
    return luhn.calc_check_digit(digits) if token == "LUHN" else mod_97_10.calc_check_digits(digits)
