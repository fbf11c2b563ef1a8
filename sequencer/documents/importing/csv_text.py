"""Splits a CSV file into cells, as spreadsheets save it."""

import csv
import io
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from sequencer.documents.importing.bad_lines import BadLines
from sequencer.errors import InvalidInput
from sequencer.textfile import decode_text

# A cell takes far more memory than its few bytes in the file, so a row has a limit of its own.
MAX_ROW_LENGTH = 262_144


class CsvText:
    def __init__(self, path: Path, data: bytes, encoding: str | None) -> None:
        self._path = path
        text = decode_text(path, data, encoding=encoding, fallback="cp1252")
        self._text = text.rstrip("\x1a")  # Old Windows programs end a file with this mark.

    def possible_headers(self, count: int) -> Iterator[tuple[int, str, list[str]]]:
        """The first `count` lines, split by each delimiter in turn."""
        for line, text in enumerate(islice(io.StringIO(self._text), count), 1):
            if len(text) > MAX_ROW_LENGTH:
                raise InvalidInput(
                    f"{self._path}, line {line}: the row has more than {MAX_ROW_LENGTH:,} "
                    "characters"
                )
            for delimiter in ",;\t|":
                with suppress(csv.Error):
                    reader = csv.reader([text], delimiter=delimiter, skipinitialspace=True)
                    yield line, delimiter, next(reader, [])

    def records(
        self, after: int, delimiter: str, errors: BadLines
    ) -> Iterator[tuple[int, list[str]]]:
        """The rows below the line `after`, each with the number of its first line."""
        row_length = 0

        def lines() -> Iterator[str]:
            nonlocal row_length
            for text in islice(io.StringIO(self._text), after, None):
                row_length += len(text)  # A row with quoted cells can span many lines.
                if row_length > MAX_ROW_LENGTH:
                    raise csv.Error(f"the row has more than {MAX_ROW_LENGTH:,} characters")
                yield text

        reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
        line = after + 1
        try:
            for cells in reader:
                row_length = 0
                if cells:
                    yield line, cells
                line = after + reader.line_num + 1
        except csv.Error as error:
            errors[line] = f"not valid CSV ({error}); look for a stray quotation mark"
