"""Everything that the CLI prints goes through here, so that users' text stays text."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
from rich.console import Console
from rich.table import Table
from rich.text import Text

from storage_adapters.errors import SequencerError


def printable(value: object) -> str:
    """The value with its control characters, such as a terminal's escape codes, spelt out."""
    text = str(value)
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def say(line: object) -> None:
    print(printable(line))


def say_json(value: Any) -> None:
    """One line of ASCII JSON."""
    print(json.dumps(msgspec.to_builtins(value)))


def say_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, overflow="fold")
    for row in rows:
        table.add_row(*(Text("" if cell is None else printable(cell)) for cell in row))
    # In a pipe, a row stays on one line.
    Console(width=None if sys.stdout.isatty() else 10_000).print(table)


def complain(error: SequencerError, *, as_json: bool) -> None:
    if as_json:
        say_json({"error": {"code": error.code, "message": str(error)}})
    lines = "\n".join(map(printable, str(error).split("\n")))
    print(f"error: {lines}", file=sys.stderr)
