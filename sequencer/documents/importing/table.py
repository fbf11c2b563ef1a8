"""Reads the CSV file of `documents import` into cells, as spreadsheets save it."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TypeVar

from sequencer.documents.importing.bad_lines import NOTHING_IMPORTED, BadLines
from sequencer.errors import InvalidInput
from sequencer.inputs import check_text, close_match
from sequencer.series.definitions import check_series_key
from sequencer.textfile import read_text
from storage_adapters.loggers import logger

MAX_FILE_BYTES = 16 * 1024 * 1024
# A row or a cell takes far more memory than its few bytes in the file, so both have a limit too.
# The first is the count of rows in a spreadsheet.
MAX_LINES = 1_048_576
MAX_ROW_LENGTH = 262_144
_COUNTERS = ("tenant", "series", "last")
_DOCUMENTS = ("tenant", "series", "number", "date")
_MAX_TITLE_LINES = 100
_ROUNDED = re.compile(r"\d[.,]\d+E\+\d+")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
# A cell is trimmed of two invisible marks, and of all white space, which ends at U+3000.
_BLANKS = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\ufeff\u200b"

T = TypeVar("T")
#: A row's cells, by column.
Cells = dict[str, str]


class Table:
    """A list of counters or of past documents, as its header says."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        text = read_text(path, max_bytes=MAX_FILE_BYTES, encoding=encoding, fallback="cp1252")
        self.path = path
        self._text = text.rstrip("\x1a")  # Old Windows programs end a file with this mark.
        if self._text.count("\n", 0, -1) >= MAX_LINES:
            raise InvalidInput(
                f"{path} has more than {MAX_LINES:,} lines; remove the empty ones, or split it"
            )
        self._skipped, self._delimiter, self._header = _find_header(path, self._text)
        self.lists_documents = "last" not in self._header
        self.errors = BadLines(path)

    def rows(self, parse: Callable[[int, Cells], T]) -> list[T]:
        """What `parse` makes of each line. Those for which it raises go into `errors`.

        Raises `DocumentRefused` as soon as `errors` is full.
        """
        rows, header = [], self._header
        for line, cells in self._records():
            try:
                if any(cells[len(header) :]):
                    raise InvalidInput(
                        "more cells than columns; put a cell that holds the separator in quotes"
                    )
                if any(cells) and list(map(str.lower, cells)) != header:
                    rows.append(parse(line, dict(zip(header, cells, strict=False))))
            except InvalidInput as error:
                self.errors[line] = str(error)
                if self.errors.full:
                    self.errors.require_none(NOTHING_IMPORTED)
        return rows

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        row_length = 0

        def lines() -> Iterator[str]:
            nonlocal row_length
            for text in islice(io.StringIO(self._text), self._skipped, None):
                row_length += len(text)  # A row with quoted cells can span many lines.
                if row_length > MAX_ROW_LENGTH:
                    raise csv.Error(f"the row has more than {MAX_ROW_LENGTH:,} characters")
                yield text

        reader = csv.reader(lines(), delimiter=self._delimiter, skipinitialspace=True)
        line = self._skipped + 1
        try:
            for cells in reader:
                row_length = 0
                yield line, [cell.strip(_BLANKS) for cell in cells]
                line = self._skipped + reader.line_num + 1
        except csv.Error as error:
            self.errors[line] = f"not valid CSV ({error}); look for a stray quotation mark"


def tenant_and_series(cells: Cells) -> tuple[str, str]:
    tenant = check_text("tenant", cells.get("tenant", ""))
    series = check_series_key(cells.get("series", ""))
    require_plain(tenant + series)
    require_unrounded("tenant", tenant)
    return tenant, series


def require_plain(name: str) -> None:
    if control := _CONTROL.search(name):
        if "\n" in name:
            raise InvalidInput("a name spans lines; look for a stray quotation mark")
        raise InvalidInput(f"a name holds the control character {control[0]!r}; remove it")


def require_unrounded(what: str, text: str) -> None:
    if _ROUNDED.fullmatch(text):
        raise InvalidInput(f"a spreadsheet has rounded the {what} to {text}; format it as text")


def _find_header(path: Path, text: str) -> tuple[int, str, list[str]]:
    if text.startswith(("PK\x03\x04", "ÐÏ")):
        raise InvalidInput(f"{path} is a workbook; save it as CSV")
    nearest: set[str] = set()
    for number, line in enumerate(islice(io.StringIO(text), _MAX_TITLE_LINES), 1):
        if len(line) > MAX_ROW_LENGTH:
            raise InvalidInput(
                f"{path}, line {number}: the row has more than {MAX_ROW_LENGTH:,} characters"
            )
        for delimiter in ",;\t|":
            with suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                header = [cell.strip(_BLANKS).lower() for cell in cells]
                found = {*_COUNTERS, *_DOCUMENTS}.intersection(header)
                if found.issuperset(_COUNTERS) or found.issuperset(_DOCUMENTS):
                    _check_header(f"{path}, line {number}", header)
                    return number, delimiter, header
                nearest = max(nearest, found, key=len)
    counters, documents = (
        ", ".join(column for column in kind if column not in nearest)
        for kind in (_COUNTERS, _DOCUMENTS)
    )
    raise InvalidInput(
        f"{path} has no header line with the columns: {counters} (for counters), or {documents} "
        "(for past documents)"
    )


def _check_header(where: str, header: list[str]) -> None:
    # Overlooking the optional column would put old counters into the current period, or give an
    # old order a second number.
    columns: tuple[str, ...]
    if "last" in header:
        columns, alias, consequence = (*_COUNTERS, "period"), "year", "goes to the current period"
    else:
        columns, alias, consequence = (*_DOCUMENTS, "object"), "ref", "is bound to no object"
    for column in columns:
        if header.count(column) > 1:
            raise InvalidInput(f"{where}: the column {column!r} stands twice")
    others, optional = [name for name in header if name and name not in columns], columns[-1]
    if others and optional not in header:
        if near := close_match(optional, others) or close_match(alias, others, cutoff=0.9):
            raise InvalidInput(f"{where}: unknown column {near!r}; did you mean {optional!r}?")
        logger.warning("%s: ignoring %r; each row %s", where, others[:10], consequence)
