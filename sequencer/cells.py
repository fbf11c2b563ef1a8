"""Values as the cells of a table, so that users' text stays text on screens and in spreadsheets."""

import re
from datetime import datetime
from typing import Any

# Where a spreadsheet would see a formula start, also if it splits the line at semicolons.
_FORMULA = re.compile(r"""(?:^|;)(?=[\s"]*[=+@\-\uff1d\uff0b\uff20\uff0d])""")


def printable(value: object) -> str:
    """The value with its control characters, such as a terminal's escape codes, spelt out."""
    text = str(value)
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def as_text(value: object) -> str:
    if isinstance(value, datetime):
        return value.isoformat(timespec="seconds")
    return "" if value is None else printable(value)


def spreadsheet_text(cell: str) -> str:
    """The cell with an apostrophe in front of whatever would be run as a formula."""
    return _FORMULA.sub(r"\g<0>'", cell)


def document_cell(value: Any) -> Any:
    """An object reference as TYPE:ID, and runs as `1..4, 7 (reason)`."""
    if isinstance(value, tuple):
        return ":".join(value)
    if isinstance(value, list):
        # A spreadsheet would turn 1-4 into a date, so a run is written as 1..4.
        return ", ".join(
            (f"{first}..{last}" if last > first else str(first))
            + "".join(f" ({r})" for r in reason)
            for first, last, *reason in value
        )
    return value
