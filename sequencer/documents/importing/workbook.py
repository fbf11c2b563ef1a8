"""Reads one sheet of an .xlsx, .xls or .ods workbook.

calamine allocates the whole rectangle between a sheet's corners, and aborts the process if that
fails. A file of 2 kB can ask for gigabytes. So it runs in a child process, whose memory is limited.
"""

import json
import subprocess
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import msgspec

from sequencer.documents.importing.bad_lines import BadLines
from sequencer.errors import InvalidInput
from sequencer.inputs import unknown
from sequencer.interpreter import python_program

#: How a ZIP archive begins, and how the container of an .xls or of an encrypted workbook does.
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PROGRAM = Path(__file__).with_name("workbook_program.py")
_TIMEOUT_SECONDS = 60


class Unpacked(msgspec.Struct):
    """The child's answer, of which one field is set."""

    rows: list[tuple[int, list[str]]] = []
    #: The sheets to choose from, if it is not clear which one is meant.
    choices: list[str] | None = None
    too_large: bool = False
    error: str | None = None


class Sheet:
    def __init__(self, path: Path, data: bytes, name: str | None, max_bytes: int) -> None:
        unpacked = _run_program(path, data, name, max_bytes)
        if unpacked.too_large or "limit exceeded" in (unpacked.error or ""):
            raise InvalidInput(
                f"{path} unpacks to more than the limit of {max_bytes:,} bytes; delete any stray "
                "cell far from the table, or save the sheet as CSV"
            )
        if unpacked.error:
            raise InvalidInput(
                f"{path} cannot be read as a workbook ({unpacked.error}); it may be damaged, have "
                "a password, or hold a stray cell far from the table. Save it again, or as CSV"
            )
        if unpacked.choices is not None:
            if name is not None:
                raise InvalidInput(f"{path}: {unknown('sheet', name, unpacked.choices)}")
            raise InvalidInput(
                f"{path} does not have exactly one visible sheet with data; pass --sheet (sheet=) "
                f"with one of {', '.join(map(repr, unpacked.choices[:30]))}"
            )
        self._rows = unpacked.rows

    def possible_headers(self, count: int) -> Iterator[tuple[int, str, list[str]]]:
        return ((line, "", cells) for line, cells in self._rows[:count])

    def records(
        self, after: int, delimiter: str, errors: BadLines
    ) -> Iterator[tuple[int, list[str]]]:
        return (row for row in self._rows if row[0] > after)


def _run_program(path: Path, data: bytes, name: str | None, max_bytes: int) -> Unpacked:
    library = find_spec("python_calamine")
    if library is None or library.origin is None:
        raise InvalidInput(
            f"{path} is a workbook; pip install 'plog-sequencer[xlsx]', or save it as CSV"
        )
    arguments = json.dumps([str(Path(library.origin).parents[1]), name, max_bytes])
    try:
        done = subprocess.run(
            [python_program(), "-I", "-S", _PROGRAM, arguments],
            input=data,
            capture_output=True,
            timeout=_TIMEOUT_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return Unpacked(error=f"it takes more than {_TIMEOUT_SECONDS} s")
    except OSError as error:
        return Unpacked(error=f"{python_program()} does not start: {error.strerror}")
    try:
        return msgspec.json.decode(done.stdout, type=Unpacked)
    except msgspec.DecodeError:
        if b"memory allocation" in done.stderr or b"MemoryError" in done.stderr:
            return Unpacked(too_large=True)
        return Unpacked(error=f"its reader ended with status {done.returncode}")
