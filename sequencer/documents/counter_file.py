"""Reads the CSV file of `documents import`, as spreadsheets save it."""

import csv
import io
import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from msgspec import Struct

from sequencer.inputs import check_text, close_match
from sequencer.series.definitions import check_series_key
from sequencer.textfile import read_text
from storage_adapters.errors import InvalidInput

MAX_FILE_BYTES = 16 * 1024 * 1024
_REQUIRED = ("tenant", "series", "last")
_COLUMNS = (*_REQUIRED, "period")
_MAX_TITLE_LINES = 100
# Zero decimals and spaced thousands mean one thing everywhere. "1.234" and "1,234" do not.
_COUNTER = re.compile(r"([0-9]{1,25}|[0-9]{1,3}(?:[\s'\u2019][0-9]{3}){1,6})(?:[.,]00?)?")
_ROUNDED = re.compile(r"\d[.,]\d+E\+\d+")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_BLANKS = re.compile(r"^[\s\ufeff\u200b]+|(?<![\s\ufeff\u200b])[\s\ufeff\u200b]+$")

logger = logging.getLogger("sequencer")


class Row(Struct, frozen=True):
    line: int
    tenant: str
    series: str
    last: int
    period: str | None


def read_rows(path: Path, encoding: str | None) -> tuple[list[Row], dict[int, str]]:
    """The good rows, and what is wrong with each of the others, by line."""
    text = read_text(path, max_bytes=MAX_FILE_BYTES, encoding=encoding, fallback="cp1252")
    text = text.rstrip("\x1a")  # The end-of-file mark of old Windows programs.
    skipped, delimiter, header = _find_header(path, text)
    rows, errors = [], {}
    for line, cells in _records(text, skipped, delimiter):
        try:
            if isinstance(cells, csv.Error):
                raise InvalidInput(f"not valid CSV ({cells}); look for a stray quotation mark")
            if any(cells) and [cell.lower() for cell in cells] != header:
                rows.append(_row(line, header, cells))
        except InvalidInput as error:
            errors[line] = str(error)
    return rows, errors


def _find_header(path: Path, text: str) -> tuple[int, str, list[str]]:
    nearest: list[str] = []
    for number, line in enumerate(islice(io.StringIO(text), _MAX_TITLE_LINES), 1):
        for delimiter in ",;\t|":
            with suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                header = [_trim(cell).lower() for cell in cells]
                found = [column for column in _REQUIRED if column in header]
                if len(found) == len(_REQUIRED):
                    _check_header(f"{path}, line {number}", header)
                    return number, delimiter, header
                nearest = max(nearest, found, key=len)
    if text.startswith(("PK\x03\x04", "ÐÏ")):
        raise InvalidInput(f"{path} is a workbook; save it as CSV")
    lacking = ", ".join(column for column in _REQUIRED if column not in nearest)
    raise InvalidInput(f"{path} has no header line with the columns: {lacking}")


def _check_header(where: str, header: list[str]) -> None:
    for column in _COLUMNS:
        if header.count(column) > 1:
            raise InvalidInput(f"{where}: the column {column!r} stands twice")
    others = [name for name in header if name and name not in _COLUMNS]
    if others and "period" not in header:
        # Overlooking the periods would put old counters into the current period.
        if near := close_match("period", others) or close_match("year", others, cutoff=0.9):
            raise InvalidInput(f"{where}: unknown column {near!r}; did you mean 'period'?")
        logger.warning("%s: ignoring %r; all rows go to the current period", where, others[:10])


def _records(
    text: str, skipped: int, delimiter: str
) -> Iterator[tuple[int, list[str] | csv.Error]]:
    lines = islice(io.StringIO(text), skipped, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = skipped + 1
    try:
        for cells in reader:
            yield line, [_trim(cell) for cell in cells]
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        yield line, error


def _trim(cell: str) -> str:
    return _BLANKS.sub("", cell)


def _row(line: int, header: list[str], cells: list[str]) -> Row:
    if any(cells[len(header) :]):
        raise InvalidInput("more cells than columns; put a cell that holds the separator in quotes")
    named = dict(zip(header, cells, strict=False))
    tenant = check_text("tenant", named.get("tenant", ""))
    series = check_series_key(named.get("series", ""))
    last = named.get("last", "")
    if "\n" in tenant + series:
        raise InvalidInput("a name spans lines; look for a stray quotation mark")
    if control := _CONTROL.search(tenant + series):
        raise InvalidInput(f"a name holds the control character {control[0]!r}; remove it")
    if _ROUNDED.fullmatch(tenant):
        raise InvalidInput(f"a spreadsheet has rounded the tenant to {tenant}; format it as text")
    if not (counter := _COUNTER.fullmatch(last)):
        raise InvalidInput(f"`last` is {last[:40]!r}; write the counter alone, in plain digits")
    return Row(
        line, tenant, series, int(re.sub(r"\D", "", counter[1])), named.get("period") or None
    )
