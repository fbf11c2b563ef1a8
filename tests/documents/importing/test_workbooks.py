import re
import sys
import zipfile
from datetime import date, datetime

import openpyxl
import pytest
import xlwt
from odf import element, opendocument, table, text

import sequencer
from sequencer.documents.importing import workbook
from tests.api.blocking.programs import output_of

ACME = {"tenant": "acme", "series": "invoice"}
COUNTERS = [["last", "period"], [1207, 2025]]


def write_xlsx(path, sheets, change=lambda book: None):
    book = openpyxl.Workbook()  # Its first sheet stays empty.
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    change(book)
    book.save(path)


def write_xls(path, sheets):
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YY")
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for y, row in enumerate(rows):
            for x, cell in enumerate(row):
                sheet.write(
                    y, x, cell, dated if isinstance(cell, date) else xlwt.Style.default_style
                )
    book.save(path)


def write_ods(path, sheets):
    book = opendocument.OpenDocumentSpreadsheet()
    for name, rows in sheets.items():
        book.spreadsheet.addElement(sheet := table.Table(name=name))
        for row in rows:
            sheet.addElement(line := table.TableRow())
            for cell in row:
                line.addElement(ods_cell(cell))
    book.save(path)


def ods_cell(value):
    if isinstance(value, element.Element):
        return value
    if isinstance(value, date):
        return table.TableCell(valuetype="date", datevalue=value.isoformat())
    if isinstance(value, int):
        return table.TableCell(valuetype="float", value=value)
    cell = table.TableCell(valuetype="string" if value else None)
    cell.addElement(text.P(text=value))
    return cell


@pytest.fixture
def file(tmp_path):
    return tmp_path / "book"


@pytest.mark.parametrize("write", [write_xlsx, write_xls, write_ods])
async def test_a_workbook_is_read_with_its_numbers_and_dates(docs, file, write):
    await docs.define("acme", "invoice", format="{0000}", timezone="Asia/Kolkata")
    rows = [
        [None],
        [None, "Invoices"],
        [None, "No.", "Date", "Amount"],
        [None, 1, date(2025, 3, 4), 5],
        [None, "0002", datetime.fromisoformat("2025-03-31 20:00"), 5],
        [None, 3, 45657, 5],
        [None, "Total", None, 15],
    ]
    write(file, {"Invoices": rows})
    done = await docs.import_file(file, **ACME, columns={"number": "No."}, timezone="UTC")
    days = [str(number.date) async for number in docs.numbers("acme", "invoice")]
    assert (days, done.passed_over) == (["2025-03-04", "2025-04-01", "2024-12-31"], [7])


async def test_one_of_several_sheets_must_be_named(docs, file):
    write_xlsx(file, {"Notes": [["hello"]], "Counters": COUNTERS})
    with pytest.raises(sequencer.InvalidInput, match=r"--sheet .* 'Notes', 'Counters'"):
        await docs.import_file(file, **ACME)
    with pytest.raises(sequencer.InvalidInput, match="did you mean 'Counters'"):
        await docs.import_file(file, **ACME, sheet="Counter")
    assert [row.after for row in await docs.import_file(file, **ACME, sheet="counters")] == [1207]


async def test_a_merged_period_holds_for_each_of_its_rows_and_a_hidden_sheet_for_none(docs, file):
    def change(book):
        book["A"].merge_cells("C2:C3")
        book["B"].sheet_state = "hidden"

    await docs.define("bolt", "invoice", format="{YYYY}-{0}", reset="yearly")
    rows = [["tenant", "last", "period"], ["acme", 1, 2025], ["bolt", 2]]
    write_xlsx(file, {"A": rows, "B": COUNTERS}, change)
    assert [row.period for row in await docs.import_file(file, series="invoice")] == ["2025"] * 2


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([["number", "date"], [1234567890123456, "2025-01-01"]], "rounded the number"),
        ([["last", "period"], [1, 2025.10]], "also writes 2025.10 as 2025.1"),
    ],
)
async def test_a_cell_that_has_lost_digits_is_refused(docs, file, rows, message):
    write_xlsx(file, {"A": rows})
    with pytest.raises(sequencer.DocumentRefused, match=f"line 2: .*{message}"):
        await docs.import_file(file, **ACME)


def rewrite(file, *changes):
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for old, new in changes:
        [name] = [name for name, content in members.items() if old in content]
        members[name] = members[name].replace(old, new)
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


async def refused_cells(docs, file, **options):
    with pytest.raises(sequencer.DocumentRefused) as refusal:
        await docs.import_file(file, **ACME, **options)
    lines = str(refusal.value).splitlines()[1:]
    return [re.sub(r"line |: the cell for| is|, a formula without.*", "", each) for each in lines]


@pytest.mark.parametrize("stale", [False, True])
async def test_an_error_or_an_uncalculated_formula_is_no_empty_period(docs, file, stale):
    periods = ["#N/A", "=1", "=2", "=3", "=4"]
    write_xlsx(file, {"A": [["last", "period", "note"], *([1, p, "#REF!"] for p in periods)]})
    rewrite(
        file,
        (b"<f>2</f><v />", b"<f>2</f><v>2025</v>"),
        (b"><f>3</f><v />", b' t="str"><f>""</f><v></v>'),
        (b'<v>1</v></c><c r="B6"><f>4</f><v />', b'<f>1-1</f><v>0</v></c><c r="B6"><v>2024</v>'),
        (b'fullCalcOnLoad="1"', b'fullCalcOnLoad="%d"' % stale),
    )
    more = ["5 `period` #UNCALCULATED!", "6 `last` #UNCALCULATED!"] if stale else []
    wanted = ["2 `period` #ERROR!", "3 `period` #UNCALCULATED!", *more]
    assert await refused_cells(docs, file) == wanted


async def test_a_row_of_errors_is_not_passed_over_or_left_out_and_no_status(docs, file):
    rows = [
        ["number", "date", "state", "amount"],
        ["2025-0001", "2025-01-02", "#N/A", 5],
        ["=A2+1", "=B2", "paid", 5],
        ["#REF!", "2025-01-02", "paid", 5],
        ["Total", None, None, "=SUM(D2:D4)"],
    ]
    write_xlsx(file, {"A": rows})
    found = await refused_cells(docs, file, columns={"status": "state"}, skip_irregular=True)
    assert found == ["2 `status` #ERROR!", "3 `number` #UNCALCULATED!", "4 `number` #ERROR!"]


async def test_an_error_in_an_xls_is_no_empty_period(docs, file):
    sheet = (book := xlwt.Workbook()).add_sheet("A")
    for y, row in enumerate([["last", "period"], [1], [1, xlwt.Formula("1/0")], [1]]):
        for x, cell in enumerate(row):
            sheet.write(y, x, cell)
    sheet.row(1).set_cell_error(1, "#N/A!")
    book.save(file)
    no_result, division_by_zero = b"\3\0\0\0\0\0\xff\xff", b"\2\0\7\0\0\0\xff\xff"
    file.write_bytes(file.read_bytes().replace(no_result, division_by_zero))
    assert await refused_cells(docs, file) == ["2 `period` #ERROR!", "3 `period` #ERROR!"]


async def test_an_error_or_an_uncalculated_formula_in_an_ods_is_no_empty_period(docs, file):
    error, uncalculated, empty = (table.TableCell(formula=f"of:={n}>0") for n in range(3))
    empty.addElement(text.P())
    write_ods(file, {"A": [["last", "period"], [1, error], [1, uncalculated], [1, empty]]})
    as_libreoffice = (
        b'"of:=1/0" office:value-type="string" office:string-value="" xmlns:calcext="c" '
        b'calcext:value-type="error"><text:p>#DIV/0!</text:p></table:table-cell>'
    )
    rewrite(file, (b'"of:=0&gt;0"/>', as_libreoffice))
    assert await refused_cells(docs, file) == ["2 `period` #ERROR!", "3 `period` #UNCALCULATED!"]


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#NAME?", "#BEZUG!", "Err:502"])
async def test_an_error_that_was_saved_as_csv_is_no_tenant(take, error):
    with pytest.raises(sequencer.DocumentRefused, match="line 3: the cell for `tenant`"):
        await take("tenant,last", "#ACME,7", f"{error},7", series="order")


async def test_a_merged_period_of_an_ods_holds_for_each_of_its_rows(docs, file):
    await docs.define("bolt", "invoice", format="{YYYY}-{0}", reset="yearly")
    merged = table.TableCell(valuetype="float", value=2025, numberrowsspanned=2)
    wide = [table.TableCell(numbercolumnsrepeated=2) for _ in range(3)]
    rows = [
        [wide[0], "tenant", "last", "period"],
        [wide[1], "acme", 1, merged],
        [wide[2], "bolt", 2, table.CoveredTableCell()],
    ]
    write_ods(file, {"Empty": [], "A": rows})
    assert [row.period for row in await docs.import_file(file, series="invoice")] == ["2025"] * 2


async def test_a_workbook_that_cannot_be_read_is_explained(docs, file, monkeypatch):
    file.write_text("<html><table><tr><td>last</td></tr></table></html>")
    with pytest.raises(sequencer.InvalidInput, match="is HTML or XML"):
        await docs.import_file(file)
    for write in (write_xlsx, write_xls):
        write(file, {"A": COUNTERS})
        file.write_bytes(file.read_bytes()[:700])
        with pytest.raises(sequencer.InvalidInput, match="cannot be read as a workbook"):
            await docs.import_file(file)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("xl/workbook.bin", b"")
    with pytest.raises(sequencer.InvalidInput, match=r"is an \.xlsb"):
        await docs.import_file(file)
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(sequencer.InvalidInput, match=r"plog-sequencer\[xlsx\]"):
        await docs.import_file(file)


async def test_a_reader_that_takes_too_long_is_ended(docs, file, monkeypatch):
    write_xlsx(file, {"A": COUNTERS})
    monkeypatch.setattr(workbook, "_TIMEOUT_SECONDS", 0.001)
    with pytest.raises(sequencer.InvalidInput, match=r"takes more than 0\.001 s"):
        await docs.import_file(file, **ACME)


async def test_a_workbook_is_read_where_the_executable_is_a_web_server(docs, file, monkeypatch):
    write_xlsx(file, {"A": COUNTERS})
    monkeypatch.setattr(sys, "executable", str(file.with_name("uwsgi")))
    assert [row.after for row in await docs.import_file(file, **ACME)] == [1207]


IN_LITTLE_MEMORY = """
import resource, sys, sequencer
resource.setrlimit(resource.RLIMIT_AS, (1_500_000_000, 1_500_000_000))
seq = sequencer.connect_blocking("memory://")
for file in sys.argv[1:]:
    try:
        seq.documents.import_file(file)
    except sequencer.InvalidInput as error:
        print("unpacks to more than the limit" in str(error) or error)
"""


def test_the_size_limit_holds_for_what_a_workbook_unpacks_to(tmp_path):
    files = [tmp_path / name for name in ("packed", "far", "wide", "shared")]
    write_xlsx(files[0], {"A": COUNTERS})
    with zipfile.ZipFile(files[0], "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("more.xml", b" " * 17_000_000)
    write_xlsx(files[1], {"A": COUNTERS}, lambda book: book["A"].cell(1_048_576, 16_384, 1))
    write_xlsx(files[2], {"A": COUNTERS}, lambda book: book["A"].cell(1100, 16_384, 1))
    write_xls(files[3], {"A": [["x" * 30_000]] * 600})
    assert output_of(IN_LITTLE_MEMORY, *files) == ["True"] * 4
