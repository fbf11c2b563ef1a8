"""Formats such as `INV-{YYYY}-{0000}`: which are safe, and what they print."""

import re
from datetime import date
from functools import lru_cache

from sequencer.errors import InvalidSeries
from sequencer.series.periods import fiscal_year
from storage_adapters.events.document_changes import Definition

_TOKEN = re.compile(r"\{([^{}]*)\}")
_UNSAFE = re.compile(r"[^A-Za-z0-9_./:#-]")
_YEAR, _FISCAL_RANGE = {"YYYY", "YY"}, {"FY_LONG", "FY_SHORT"}
_FISCAL = {"FY", *_FISCAL_RANGE}
_TOKENS = _YEAR | _FISCAL | {"MM", "DD"}


def require_safe(text: str, where: str) -> None:
    if unsafe := _UNSAFE.search(text):
        raise InvalidSeries(
            f"{where} holds {unsafe[0]!r}; allowed are A-Z, a-z, 0-9 and the marks - _ . / : #"
        )


def check_format(definition: Definition) -> None:
    tokens = _TOKEN.findall(definition.format)
    for token in tokens:
        if token not in _TOKENS and not _is_counter(token):
            known = " ".join(f"{{{name}}}" for name in sorted(_TOKENS))
            raise InvalidSeries(f"the token {'{' + token + '}'!r} is none of {known} {{0000}}")
    require_safe(_TOKEN.sub("", definition.format), "the format")
    if (counters := sum(map(_is_counter, tokens))) != 1:
        raise InvalidSeries(f"the format needs one counter such as {{0000}}, but has {counters}")
    used, start_month = set(tokens), definition.fiscal_year_start_month
    if start_month is None and (used & _FISCAL or definition.reset == "fiscal_yearly"):
        raise InvalidSeries("a fiscal year needs `fiscal_year_start_month`")
    if start_month == 1 and used & _FISCAL_RANGE:
        raise InvalidSeries("a fiscal year from January spans no two years; use {FY}")
    if lacking := _lacking(definition, used):
        raise InvalidSeries(
            f"with the reset {definition.reset!r} the format could print one number twice: it "
            f"needs {lacking}"
        )


def _lacking(definition: Definition, used: set[str]) -> str | None:
    """What must be added so that the printed date tells every two periods apart."""
    # With the month, or a fiscal year from January, either kind of year gives the other.
    either = bool(used & (_YEAR | _FISCAL)) and (
        "MM" in used or definition.fiscal_year_start_month == 1
    )
    match definition.reset:
        case "yearly" if not (used & _YEAR or either):
            return "{YYYY} or {YY}"
        case "fiscal_yearly" if not (used & _FISCAL or either):
            return "{FY}, {FY_LONG} or {FY_SHORT}"
        case "monthly" if not (either and "MM" in used):
            return "the year and {MM}"
        case "daily" if not (either and {"MM", "DD"} <= used):
            return "the year, {MM} and {DD}"
    return None


def prints_fiscal_year(definition: Definition) -> bool:
    return not _FISCAL.isdisjoint(_TOKEN.findall(definition.format))


def _is_counter(token: str) -> bool:
    return set(token) == {"0"}


def render(definition: Definition, day: date, counter: int) -> str:
    before, width, after = _frame(definition, day)
    return f"{before}{counter:0{width}d}{after}"


@lru_cache(1024)
def _frame(definition: Definition, day: date) -> tuple[str, int, str]:
    """The text before the counter, the counter's least width, and the text after it."""
    fiscal = fiscal_year(definition, day)
    texts = {
        "YYYY": f"{day.year:04d}",
        "YY": f"{day.year % 100:02d}",
        "MM": f"{day.month:02d}",
        "DD": f"{day.day:02d}",
        "FY": f"{fiscal:04d}",
        "FY_LONG": f"{fiscal:04d}-{(fiscal + 1) % 100:02d}",
        "FY_SHORT": f"{fiscal % 100:02d}-{(fiscal + 1) % 100:02d}",
    }
    dated = _TOKEN.sub(lambda token: texts.get(token[1], token[0]), definition.format)
    before, zeros, after = _TOKEN.split(dated)
    return before, len(zeros), after
