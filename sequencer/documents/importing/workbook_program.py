"""The program that unpacks one sheet of a workbook. See `workbook.py` for why it runs apart.

It reads the workbook from standard input, and prints an `Unpacked` as JSON. It imports nothing of
`sequencer`, so that it starts quickly.

calamine gives an error, or a formula that was never calculated, as an empty cell. An empty period
means the current one, and a row without number and date is passed over. So such cells get a mark
before calamine sees them, and `table.py` refuses the mark in a column that counts.
"""

import io
import json
import re
import sys
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

# calamine takes 32 bytes for each cell of a sheet's rectangle, and the size limit allows 2**24.
_MAX_MEMORY_BYTES = 1024**3
# A spreadsheet keeps 15 digits of a number.
_FIRST_ROUNDED = 1e15

_ERROR, _UNCALCULATED = b"#ERROR!", b"#UNCALCULATED!"
_XLSX_CELL = re.compile(rb"<((?:\w+:)?)c((?:\s[^<>]*)?)(?<!/)>(.*?)</\1c>", re.DOTALL)
_XLSX_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_XLSX_FORMULA = re.compile(rb"<(?:\w+:)?f\b")
_XLSX_RESULT = re.compile(rb"<(?:\w+:)?[vt]\b[^<>]*>([^<]*)")
_XLSX_STALE = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_ODS_CELL = re.compile(rb'<table:table-cell((?:\s+[\w:-]+="[^"]*")+)\s*(/?)>')
_ODS_VALUE = re.compile(rb'\s(?:office|calcext):[\w-]*value(?:-type)?="[^"]*"')
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
# The records BOOLERR and FORMULA of an .xls, each up to the byte that marks its value as an error.
_XLS_ERROR = re.compile(rb"(?<=\x05\x02\x08\x00.{7})\x01", re.DOTALL)
_XLS_FORMULA_ERROR = re.compile(rb"(?<=\x06\x00.{8})\x02(?=.{5}\xff\xff)", re.DOTALL)

Grid = list[list[Any]]
#: The row and the column of a merged range's first cell, and those of its last.
Merged = tuple[tuple[int, int], tuple[int, int]]


def _limit_memory() -> None:
    # Windows has no such limits, macOS may refuse them, and the caller's own may be lower already.
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (_MAX_MEMORY_BYTES, _MAX_MEMORY_BYTES))


def _unpack(data: bytes, name: str | None, max_bytes: int) -> dict[str, Any]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    members = _members(data, max_bytes) if data.startswith(b"PK") else {}
    book = CalamineWorkbook.from_filelike(_with_marks(members) if members else io.BytesIO(data))
    sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    if name is None:
        shown = (each.name for each in sheets if each.visible == SheetVisibleEnum.Visible)
        names = [each for each in shown if book.get_sheet_by_name(each).height]
    else:
        names = [each.name for each in sheets if each.name.casefold() == name.casefold()]
    if len(names) != 1:
        return {"choices": names or [each.name for each in sheets]}
    sheet = book.get_sheet_by_name(names[0])
    if sheet.height * sheet.width > max_bytes:
        raise MemoryError
    grid = sheet.to_python()
    if not members:
        _mark_xls_errors(grid, data, sheet.name)
    merged = sheet.merged_cell_ranges or _ods_merged(members.get("content.xml", b""), sheet.name)
    return {"rows": _rows(sheet, grid, merged, max_bytes)}


def _members(data: bytes, max_bytes: int) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > max_bytes:
            raise MemoryError
        if "xl/workbook.bin" in archive.namelist():
            raise ValueError("it is an .xlsb, whose cells with errors would pass for empty ones")
        if member := archive.testzip():  # This also finds a size that is understated.
            raise ValueError(f"{member} has a wrong checksum")
        return {name: archive.read(name) for name in archive.namelist()}


def _with_marks(members: dict[str, bytes]) -> io.BytesIO:
    """An .xlsx or .ods in which each cell that lacks its value holds a mark as text."""
    stale = bool(_XLSX_STALE.search(members.get("xl/workbook.xml", b"")))
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            if name == "content.xml":
                content = _ODS_CELL.sub(_mark_ods_cell, content)
            elif name.endswith(".xml") and b"sheetData" in content:
                content = _XLSX_CELL.sub(partial(_mark_xlsx_cell, stale=stale), content)
            archive.writestr(name, content)
    file.seek(0)
    return file


def _mark_xlsx_cell(cell: re.Match[bytes], *, stale: bool) -> bytes:
    """A `stale` workbook asks to be calculated, and may hold 0 in place of each result."""
    _, attributes, content = cell.groups()
    kind = typed[1] if (typed := _XLSX_TYPE.search(attributes)) else b"n"
    if kind != b"e":
        if not _XLSX_FORMULA.search(content):
            return cell[0]
        no_results = (b"", b"0") if stale else () if kind == b"str" else (b"",)
        if (result := _XLSX_RESULT.search(content)) and result[1].strip() not in no_results:
            return cell[0]
    mark = _ERROR if kind == b"e" else _UNCALCULATED
    return b'<c%b t="str"><v>%b</v></c>' % (_XLSX_TYPE.sub(b"", attributes), mark)


def _mark_ods_cell(cell: re.Match[bytes]) -> bytes:
    """A formula whose result is empty text has no type either, but it has a paragraph."""
    attributes, empty = cell.groups()
    if b'calcext:value-type="error"' in attributes:
        mark = _ERROR
    elif empty and b"table:formula=" in attributes and not _ODS_VALUE.search(attributes):
        mark = _UNCALCULATED
    else:
        return cell[0]
    value = b'office:value-type="string" office:string-value="%b"' % mark
    return b"<table:table-cell%b %b%b>" % (_ODS_VALUE.sub(b"", attributes), value, empty)


def _mark_xls_errors(grid: Grid, data: bytes, sheet: str) -> None:
    """Read a copy in which errors are booleans. Its other cells may be spoilt, and are not used."""
    from python_calamine import CalamineWorkbook

    if (copy := _XLS_FORMULA_ERROR.sub(b"\x01", _XLS_ERROR.sub(b"\x00", data))) == data:
        return
    twin = CalamineWorkbook.from_filelike(io.BytesIO(copy)).get_sheet_by_name(sheet)
    for row, twin_row in zip(grid, twin.to_python(), strict=True):
        for column, cell in enumerate(twin_row):
            if isinstance(cell, bool) and row[column] == "":
                row[column] = _ERROR.decode()


def _ods_merged(content: bytes, sheet: str) -> Iterator[Merged]:
    """calamine gives the merged ranges only of .xlsx and .xls."""
    if b"number-rows-spanned" not in content:
        return
    from xml.etree.ElementTree import fromstring

    tables = fromstring(content).iter(f"{_ODS_TABLE}table")
    table = next(each for each in tables if each.get(f"{_ODS_TABLE}name") == sheet)
    top = 0
    for row in table.iter(f"{_ODS_TABLE}table-row"):
        column = 0
        for cell in row:
            if (height := int(cell.get(f"{_ODS_TABLE}number-rows-spanned", 1))) > 1:
                yield (top, column), (top + height - 1, column)
            column += int(cell.get(f"{_ODS_TABLE}number-columns-repeated", 1))
        top += int(row.get(f"{_ODS_TABLE}number-rows-repeated", 1))


def _rows(
    sheet: "CalamineSheet", grid: Grid, merged: Iterable[Merged], max_bytes: int
) -> list[tuple[int, list[str]]]:
    """The rows that hold anything, with their numbers. The size counts as it would in CSV."""
    size, (top, left) = sheet.height * sheet.width, sheet.start or (0, 0)
    # Only the top cell of a merged range has its value, which is meant for each of its rows.
    for (first, column), (last, _) in merged:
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
