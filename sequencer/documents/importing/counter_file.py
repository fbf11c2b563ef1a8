"""The rows of a list of counters."""

import re
import sys
from functools import lru_cache

from msgspec import Struct

from sequencer.documents.importing.layout import plain
from sequencer.documents.importing.table import Cells, Table, tenant_and_series
from sequencer.errors import InvalidInput

# Zero decimals and spaced thousands mean one thing everywhere. "1.234" and "1,234" do not.
_COUNTER = re.compile(r"([0-9]{1,25}|[0-9]{1,3}(?:[\s'\u2019][0-9]{3}){1,6})(?:[.,]00?)?")
_YEAR_AS_NUMBER = re.compile(r"(?=.{5})([12])[\s'\u2019]?([0-9]{3})(?:[.,]0+)?")
_PERIOD_HEADER = re.compile(
    r"(?:(?:fiscal|financial|fin|tax|accounting|calendar|business|invoice|billing)[ ._-]*)?"
    r"(?:years?|yr|period|month|week)|f\.?y\.?|(?:geschäfts|wirtschafts)?jahr|monat|année|exercice"
    r"|año|ejercicio|ann?o|esercizio|(?:boek)?jaar|年度?|연도"
)
_PERIOD = re.compile(
    r"(?:FY ?)?(?:19|20)\d\d(?:[-/.](?:W?\d\d?|\d{4}))?|FY ?\d\d(?:[-/]\d\d)?", re.IGNORECASE
)
_MAX_PERIOD_COLUMNS = 5


class PeriodHint(Struct, frozen=True, gc=False):
    """A cell that may name the period of a row which has none in the column `period`."""

    header: str
    text: str
    #: Whether the header says so. Otherwise only the column's cells look like periods.
    by_header: bool


class CounterRow(Struct, frozen=True, gc=False):
    line: int
    tenant: str
    series: str
    last: int
    period: str | None
    hints: tuple[PeriodHint, ...] = ()


def read_counters(table: Table) -> list[CounterRow]:
    suspects = {f"hint {n}": header for n, header in enumerate(_period_columns(table))}

    @lru_cache(1024)  # Many rows share their hints.
    def hints_of(*texts: str) -> tuple[PeriodHint, ...]:
        return tuple(
            PeriodHint(header, _period(text), _names_a_period(header))
            for header, text in zip(suspects.values(), texts, strict=True)
            if text
        )

    def parse(line: int, cells: Cells) -> CounterRow:
        tenant, series = tenant_and_series(cells)
        last, period = _counter(cells["last"]), _period(cells.get("period", ""))
        if table.is_workbook and re.fullmatch(r"\d{4}\.1", period):
            raise InvalidInput(
                f"a spreadsheet also writes {period}0 as {period}; write the month like 2026-01"
            )
        hints = () if period else hints_of(*(cells[name] for name in suspects))
        return CounterRow(line, tenant, series, last, period or None, hints)

    return table.rows(parse, suspects)


def _counter(text: str) -> int:
    if not (counter := _COUNTER.fullmatch(text)):
        raise InvalidInput(f"`last` is {text[:40]!r}; write the counter alone, in plain digits")
    return int("".join(filter(str.isdigit, counter[1])))


def _period(text: str) -> str:
    return sys.intern(year[1] + year[2] if (year := _YEAR_AS_NUMBER.fullmatch(text)) else text)


def _names_a_period(header: str) -> bool:
    return _PERIOD_HEADER.fullmatch(plain(header)) is not None


def _period_columns(table: Table) -> list[str]:
    """The headers of the ignored columns that may hold periods."""
    if "period" in table.layout.columns:
        return []
    return [
        header
        for header, cells in table.others.items()
        if _names_a_period(header)
        or 2 * sum(bool(_PERIOD.fullmatch(_period(cell))) for cell in cells) > len(cells)
    ][:_MAX_PERIOD_COLUMNS]
