"""Reads the CSV file of `documents import` into cells, as spreadsheets save it."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TypeVar

from sequencer.errors import InvalidInput
from sequencer.inputs import check_text, close_match
from sequencer.series.definitions import check_series_key
from sequencer.textfile import read_text
from storage_adapters.loggers import logger

MAX_FILE_BYTES = 16 * 1024 * 1024
_COUNTERS = ("tenant", "series", "last")
_DOCUMENTS = ("tenant", "series", "number", "date")
_MAX_TITLE_LINES = 100
_ROUNDED = re.compile(r"\d[.,]\d+E\+\d+")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
# No white space lies above the ideographic one.
_BLANKS = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\ufeff\u200b"

T = TypeVar("T")
#: A row's cells, by column.
Cells = dict[str, str]


class Table:
    """A list of counters or of past documents, as its header says."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        text = read_text(path, max_bytes=MAX_FILE_BYTES, encoding=encoding, fallback="cp1252")
        self.path = path
        self._text = text.rstrip("\x1a")  # The end-of-file mark of old Windows programs.
        self._skipped, self._delimiter, self._header = _find_header(path, self._text)
        self.lists_documents = "last" not in self._header
        #: What is wrong with each bad row, by line.
        self.errors: dict[int, str] = {}

    def rows(self, parse: Callable[[int, Cells], T]) -> list[T]:
        """What `parse` makes of each line. Those for which it raises go into `errors`."""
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
        return rows

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        lines = islice(io.StringIO(self._text), self._skipped, None)
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        line = self._skipped + 1
        try:
            for cells in reader:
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
    nearest: set[str] = set()
    for number, line in enumerate(islice(io.StringIO(text), _MAX_TITLE_LINES), 1):
        for delimiter in ",;\t|":
            with suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                header = [cell.strip(_BLANKS).lower() for cell in cells]
                found = {*_COUNTERS, *_DOCUMENTS}.intersection(header)
                if found.issuperset(_COUNTERS) or found.issuperset(_DOCUMENTS):
                    _check_header(f"{path}, line {number}", header)
                    return number, delimiter, header
                nearest = max(nearest, found, key=len)
    if text.startswith(("PK\x03\x04", "ÐÏ")):
        raise InvalidInput(f"{path} is a workbook; save it as CSV")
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
