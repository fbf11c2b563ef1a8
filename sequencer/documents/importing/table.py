"""Reads the file of `documents import` as rows of named cells."""

import re
import sys
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import TypeVar

from sequencer.documents.importing.bad_lines import NOTHING_IMPORTED, BadLines
from sequencer.documents.importing.csv_text import CsvText
from sequencer.documents.importing.fillers import Fillers
from sequencer.documents.importing.layout import COUNTERS, DOCUMENTS, Kind, Layout, column_option
from sequencer.documents.importing.workbook import WORKBOOK_MARKS, Sheet
from sequencer.errors import InvalidInput
from sequencer.inputs import check_text
from sequencer.series.definitions import check_series_key
from sequencer.textfile import read_bytes

MAX_FILE_BYTES = 16 * 1024 * 1024
# A row takes far more memory than its bytes. Only where options stand in for the tenant and the
# series can rows be so short that a file has more of them.
MAX_ROWS = MAX_FILE_BYTES // len("t,s,1\n")
_MAX_TITLE_LINES = 100
_SAMPLED_ROWS = 100
_ROUNDED = re.compile(r"\d[.,]\d+E\+\d+")
# What a spreadsheet shows for a failed formula, such as #REF! or, in German, #NV.
_ERROR = re.compile(r"#(?:N/[AD]|NV|¡?¿?[A-ZÄÖÜ]{3,}(?:/0)?[!?])|Err:\d{3}")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
# A cell is trimmed of two invisible marks, and of all white space, which ends at U+3000.
_BLANKS = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\ufeff\u200b"

T = TypeVar("T")
#: A row's cells, by column.
Cells = dict[str, str]


class Table:
    """A list of counters or of past documents, as its header says."""

    def __init__(self, path: Path, encoding: str | None, layout: Layout | None = None) -> None:
        self.path = path
        self.layout = layout or Layout()
        self.errors = BadLines(path)
        #: The lines of totals, headings and footers.
        self.passed_over: list[int] = []
        data = read_bytes(path, max_bytes=MAX_FILE_BYTES)
        self.is_workbook = data.startswith(WORKBOOK_MARKS)
        self._source: Sheet | CsvText
        if self.is_workbook:
            self._source = Sheet(path, data, self.layout.sheet, MAX_FILE_BYTES)
        elif self.layout.sheet is not None:
            raise InvalidInput(f"{path} is no workbook, so it has no sheets")
        else:
            self._source = CsvText(path, data, encoding)
        self._line, self._delimiter, self._headers, kinds = self._find_header()
        where, sample = f"{path}, line {self._line}", self._sample()
        kind = self._choose(kinds, sample)
        self.lists_documents = kind == DOCUMENTS
        self._places = self.layout.places(where, kind, self._headers)
        self._other_places = {
            header: n
            for n, header in enumerate(self._headers)
            if header and n not in self._places.values()
        }
        #: The first cells of each column that is ignored, by its header. None of them is empty.
        self.others = {header: sample[n] for header, n in self._other_places.items()}
        self.layout.check_others(where, kind, self._places, self.others)

    def rows(self, parse: Callable[[int, Cells], T], also: Cells | None = None) -> list[T]:
        """What `parse` makes of each line. Those for which it raises go into `errors`.

        `also` gives further cells their names, as `Layout.columns` does. Raises `DocumentRefused`
        as soon as `errors` is full.
        """
        rows: list[T] = []
        width, fillers = len(self._headers), Fillers(self._places.keys())
        places = self._places | {name: self._other_places[h] for name, h in (also or {}).items()}
        own_headers = [(name, self._headers[n].lower()) for name, n in self._places.items()]
        for count, (line, cells) in enumerate(self._records(self.errors), 1):
            if count > MAX_ROWS:
                raise InvalidInput(f"{self.path} has more than {MAX_ROWS:,} rows; split it")
            try:
                if any(cells[width:]):
                    raise InvalidInput(
                        "more cells than columns; put a cell that holds the separator in quotes"
                    )
                named = {name: cells[n] if n < len(cells) else "" for name, n in places.items()}
                if all(named[name].lower() == header for name, header in own_headers):
                    continue
                if fillers.includes(cells, named):
                    self.passed_over.append(line)
                else:
                    for name in self._places:
                        _require_a_value(name, named[name])
                    rows.append(parse(line, self._with_names(named)))
            except InvalidInput as error:
                self.errors[line] = str(error)
                if self.errors.full:
                    self.errors.require_none(NOTHING_IMPORTED)
        return rows

    def _with_names(self, cells: Cells) -> Cells:
        for column, name in self.layout.names.items():
            if (own := cells.get(column)) and own != name:
                raise InvalidInput(
                    f"the {column} is {own[:40]!r}, and not {name!r}; if that column means "
                    f"something else, pass {column_option(column, '')} (columns=)"
                )
            cells[column] = name
        return cells

    def _records(self, errors: BadLines) -> Iterator[tuple[int, list[str]]]:
        for line, cells in self._source.records(self._line, self._delimiter, errors):
            if any(trimmed := _trimmed(cells)):
                yield line, trimmed

    def _sample(self) -> list[list[str]]:
        """For each column, the cells of the first rows that are not empty."""
        columns: list[list[str]] = [[] for _ in self._headers]
        for _, cells in islice(self._records(BadLines(self.path)), _SAMPLED_ROWS):
            for column, cell in zip(columns, cells, strict=False):
                if cell:
                    column.append(cell)
        return columns

    def _find_header(self) -> tuple[int, str, list[str], list[Kind]]:
        """The header's line, its delimiter and cells, and the kinds whose columns it has."""
        kinds = self.layout.kinds()
        nearest: list[str] = []
        best = (-len(DOCUMENTS) * 10, 0)
        for line, delimiter, cells in self._source.possible_headers(_MAX_TITLE_LINES):
            headers = _trimmed(cells)
            missing = {kind: len(self.layout.missing(kind, headers)) for kind in kinds}
            if complete := [kind for kind in kinds if not missing[kind]]:
                return line, delimiter, headers, complete
            # A header has more words without digits than a title or a row of data has.
            words = sum(not re.search(r"\d|^$", header) for header in headers)
            if words and (likeness := (-sum(missing.values()), words)) > best:
                nearest, best = headers, likeness
        if nearest and nearest[0].startswith("<"):
            raise InvalidInput(f"{self.path} is HTML or XML; open it, and save it as .xlsx or CSV")
        raise InvalidInput(f"{self.path} {self.layout.explain_missing(nearest, kinds)}")

    def _choose(self, kinds: list[Kind], sample: list[list[str]]) -> Kind:
        """A column "Last" that holds surnames does not make a list of counters."""
        if COUNTERS not in kinds or DOCUMENTS not in self.layout.kinds():
            return kinds[0]
        cells = sample[[header.lower() for header in self._headers].index("last")]
        with_digits = sum(any(map(str.isdigit, cell)) for cell in cells)
        if 2 * with_digits > len(cells):
            return COUNTERS
        if DOCUMENTS in kinds:
            return DOCUMENTS
        if self.layout.names and cells and not with_digits:
            missing = self.layout.explain_missing(self._headers, [DOCUMENTS])
            raise InvalidInput(f"{self.path} {missing}")
        return COUNTERS


def _trimmed(cells: list[str]) -> list[str]:
    return [cell.strip(_BLANKS) for cell in cells]


def _require_a_value(column: str, cell: str) -> None:
    if _ERROR.fullmatch(cell):
        raise InvalidInput(
            f"the cell for `{column}` is {cell}, a formula without a result; open the file in a "
            "spreadsheet, mend any error there, and save it"
        )


def tenant_and_series(cells: Cells) -> tuple[str, str]:
    tenant = check_text("tenant", cells.get("tenant", ""))
    series = check_series_key(cells.get("series", ""))
    require_plain(tenant + series)
    require_unrounded("tenant", tenant)
    return sys.intern(tenant), sys.intern(series)  # Many rows share them.


def require_plain(name: str) -> None:
    if control := _CONTROL.search(name):
        if "\n" in name:
            raise InvalidInput("a name spans lines; look for a stray quotation mark")
        raise InvalidInput(f"a name holds the control character {control[0]!r}; remove it")


def require_unrounded(what: str, text: str) -> None:
    if _ROUNDED.fullmatch(text):
        raise InvalidInput(f"a spreadsheet has rounded the {what} to {text}; format it as text")
