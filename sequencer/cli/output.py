"""Everything that the CLI prints goes through here, so that users' text stays text."""

import csv
import io
import json
import shutil
import sys
from collections.abc import Iterable, Sequence
from typing import Any, Self

import msgspec

from sequencer.cells import as_text, document_cell, printable, spreadsheet_text
from sequencer.cli.table import Table
from sequencer.errors import InvalidInput, SequencerError

_ROWS_PER_BATCH = 500


def configure_output(**options: Any) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(**options)


def say(line: object) -> None:
    print(printable(line))


def say_hint(line: str) -> None:
    """A hint goes to standard error, so that a pipe gets only the result."""
    print(printable(line), file=sys.stderr)


def say_json(value: Any) -> None:
    """One line of ASCII JSON."""
    print(json.dumps(msgspec.to_builtins(value)))


def show(value: object, line: object, as_json: bool) -> None:
    """A command's result, as JSON or as a line of text."""
    if as_json:
        say_json(value)
    else:
        say(line)


def say_table(kind: type[msgspec.Struct], items: Iterable[msgspec.Struct]) -> None:
    rows = [list(map(as_text, msgspec.structs.astuple(item))) for item in items]
    for line in _table(kind.__struct_fields__).lines(rows):
        print(line)


def _table(headings: Sequence[str]) -> Table:
    """In a pipe or a file, each row is one line."""
    return Table(headings, shutil.get_terminal_size().columns if sys.stdout.isatty() else None)


class Listing:
    """Prints structs as they come, in bounded memory: as a table, a JSON array or CSV."""

    def __init__(self, kind: type[msgspec.Struct], *, as_json: bool, as_csv: bool) -> None:
        if as_json and as_csv:
            raise InvalidInput("choose either --json or --csv")
        self._headings = kind.__struct_fields__
        self._as_json = as_json
        self._csv = csv.writer(sys.stdout, lineterminator="\n") if as_csv else None
        self._table = _table(self._headings)
        self._rows: list[list[str]] = []
        self.count = 0

    def __enter__(self) -> Self:
        if self._csv:
            configure_output(encoding="utf-8")  # Windows' default encoding lacks many characters.
            self._csv.writerow(self._headings)
        return self

    def add(self, item: msgspec.Struct) -> None:
        self.count += 1
        if self._as_json:
            print("[" if self.count == 1 else ",", end="")
            say_json(item)
            return
        row = [as_text(document_cell(value)) for value in msgspec.structs.astuple(item)]
        if self._csv:
            self._csv.writerow(map(spreadsheet_text, row))
        else:
            self._rows.append(row)
            if len(self._rows) == _ROWS_PER_BATCH:
                self._print_table()

    def __exit__(self, error_type: object, *_: object) -> None:
        self._print_table()
        if self._as_json and not error_type:
            print("]" if self.count else "[]")
        elif not (self.count or self._csv or error_type):
            say("nothing to list")

    def _print_table(self) -> None:
        if self._rows:
            print("\n".join(self._table.lines(self._rows)))
            self._rows = []


def list_all(kind: type[msgspec.Struct], items: Iterable[Any], as_json: bool, as_csv: bool) -> None:
    with Listing(kind, as_json=as_json, as_csv=as_csv) as listing:
        for item in items:
            listing.add(item)


def complain(error: SequencerError, *, as_json: bool, logged: bool = False) -> None:
    """`logged` says that standard error shows the message already."""
    if as_json:
        say_json({"error": {"code": error.code, "message": str(error)}})
    if not logged:
        lines = "\n".join(map(printable, str(error).split("\n")))
        print(f"error: {lines}", file=sys.stderr)
