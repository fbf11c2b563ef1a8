"""The program that unpacks one sheet of a workbook. See `workbook.py` for why it runs apart.

It reads the workbook from standard input, and prints an `Unpacked` as JSON. It imports nothing of
`sequencer`, so that it starts quickly.
"""

import io
import json
import sys
import zipfile
from contextlib import suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

# calamine takes 32 bytes for each cell of a sheet's rectangle, and the size limit allows 2**24.
_MAX_MEMORY_BYTES = 1024**3
# A spreadsheet keeps 15 digits of a number.
_FIRST_ROUNDED = 1e15


def _limit_memory() -> None:
    # Windows has no such limits, macOS may refuse them, and the caller's own may be lower already.
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (_MAX_MEMORY_BYTES, _MAX_MEMORY_BYTES))


def _unpack(data: bytes, name: str | None, max_bytes: int) -> dict[str, Any]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > max_bytes:
                raise MemoryError
            if member := archive.testzip():  # This also finds a size that is understated.
                raise ValueError(f"{member} has a wrong checksum")
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    if name is None:
        shown = (each.name for each in sheets if each.visible == SheetVisibleEnum.Visible)
        names = [each for each in shown if book.get_sheet_by_name(each).height]
    else:
        names = [each.name for each in sheets if each.name.casefold() == name.casefold()]
    if len(names) == 1:
        return {"rows": _rows(book.get_sheet_by_name(names[0]), max_bytes)}
    return {"choices": names or [each.name for each in sheets]}


def _rows(sheet: "CalamineSheet", max_bytes: int) -> list[tuple[int, list[str]]]:
    """The rows that hold anything, with their numbers. The size counts as it would in CSV."""
    size = sheet.height * sheet.width
    if size > max_bytes:
        raise MemoryError
    grid, (top, left) = sheet.to_python(), sheet.start or (0, 0)
    # Only the top cell of a merged range has its value, which is meant for each of its rows.
    for (first, column), (last, _) in sheet.merged_cell_ranges or ():
        if 0 <= first - top < len(grid) and 0 <= column - left < sheet.width:
            for row in grid[first - top : last - top + 1]:
                row[column - left] = grid[first - top][column - left]
    rows = []
    for number, row in enumerate(grid, top + 1):
        if row.count("") < len(row):
            cells = [_text(cell) for cell in row]
            size += sum(map(len, cells))
            if size > max_bytes:
                raise MemoryError
            rows.append((number, cells))
    return rows


def _text(cell: object) -> str:
    if isinstance(cell, float):
        if abs(cell) >= _FIRST_ROUNDED:
            return f"{cell:.14E}"
        return f"{cell:.15g}"
    return str(cell)


def main() -> None:
    library_folder, name, max_bytes = json.loads(sys.argv[1])
    sys.path.append(library_folder)
    _limit_memory()
    try:
        unpacked = _unpack(sys.stdin.buffer.read(), name, max_bytes)
    except MemoryError:
        unpacked = {"too_large": True}
    except BaseException as error:  # A panic in calamine is no Exception.
        unpacked = {"error": str(error)[:200] or type(error).__name__}
    sys.stdout.buffer.write(json.dumps(unpacked, ensure_ascii=False).encode(errors="replace"))


if __name__ == "__main__":
    main()
