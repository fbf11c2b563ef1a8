"""Files in the layouts of other programs. All rows of the samples are invented."""

from datetime import date
from pathlib import Path

import pytest

import sequencer

SAMPLES = Path(__file__).with_name("samples")
ACME = {"tenant": "acme", "series": "invoice"}


@pytest.mark.parametrize(
    ("program", "form", "headers", "passed_over"),
    [
        ("zoho", "INV-{0000}", ("Invoice Number", "Invoice Date", "Invoice Status"), []),
        ("xero", "INV-{0000}", ("InvoiceNumber", "InvoiceDate", "Status"), []),
        ("freshbooks", "{0000000}", ("Invoice #", "date  issued", "Invoice Status"), [6]),
        ("quickbooks", "{0}", ("Num", "Date", "Status"), [6, 8, 9, 12, 13, 15]),
    ],
)
async def test_an_export_comes_in_as_it_is(docs, program, form, headers, passed_over):
    await docs.define("acme", "s", format=form)
    columns = dict(zip(("number", "date", "status"), headers, strict=True))
    file = SAMPLES / f"{program}.csv"
    done = await docs.import_file(file, tenant="acme", series="s", columns=columns)
    assert [(n.counter, n.date, n.status) async for n in docs.numbers("acme", "s")] == [
        (1, date(2025, 3, 4), "committed"),
        (2, date(2025, 6, 17), "void"),
        (3, date(2025, 11, 20), "committed"),
    ]
    assert (done.first_day, done.last_day) == (date(2025, 3, 4), date(2025, 11, 20))
    assert [each.taken_as for each in done.statuses] == ["committed", "void", "committed"]
    assert [each.documents for each in done.statuses] == [1, 1, 1]
    assert done.passed_over == passed_over


@pytest.mark.parametrize(
    ("program", "header", "options"),
    [
        ("zoho", "'Subject'", "--column number='Invoice Number' --column date='Invoice Date'"),
        ("xero", "'DueDate'", "--column number=InvoiceNumber --column date=InvoiceDate"),
        ("freshbooks", "'Rate'", "--column number='Invoice #' --column date='Date Issued'"),
        ("quickbooks", "'Amount'", "--column number=Num"),
    ],
)
@pytest.mark.parametrize("names", [{}, ACME])
async def test_a_missing_column_shows_the_headers_and_options(
    docs, program, header, options, names
):
    with pytest.raises(sequencer.InvalidInput) as refusal:
        await docs.import_file(SAMPLES / f"{program}.csv", **names)
    assert header in str(refusal.value)
    assert ("" if names else "--tenant NAME --series NAME ") + options in str(refusal.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"status": "State"}}, "columns: 'State'"),
        ({"columns": {"numbr": "No"}}, "did you mean 'number'"),
        ({"columns": {"number": "number", "last": "date"}}, "those of one kind"),
        ({"columns": {"number": 5}}, "must be text"),
        ({"columns": ["number"]}, "maps columns"),
        ({"sheet": "One"}, "no workbook"),
        ({"timezone": "Asia/Kolkatta"}, "Asia/Kolkata"),
    ],
)
async def test_a_wrong_option_is_named(take_plain, options, message):
    with pytest.raises(sequencer.InvalidInput, match=message):
        await take_plain("A1,2025-01-01", **options)


@pytest.mark.parametrize(
    ("header", "cell"),
    [("Subject", "Re:x"), ("Project", "a:b"), ("Ref", "17"), ("Last", "Reyes"), ("Last", "")],
)
async def test_a_further_column_of_documents_is_ignored(take, header, cell):
    done = await take(
        f"tenant,series,number,date,{header}", f"acme,invoice,2025-0007,1.2.25,{cell}"
    )
    assert [(row.period, row.after, row.documents) for row in done] == [("2025", 7, 1)]


async def test_counters_with_their_last_number_and_date_stay_counters(take):
    done = await take("tenant,series,last,number,date", "acme,invoice,7,2026-0007,2026-01-05")
    assert [(row.after, row.documents) for row in done] == [(7, 0)]


@pytest.mark.parametrize("header", ["Objekt", "ObjectId", "ref"])
async def test_a_column_that_may_be_the_object_must_be_named_or_disowned(docs, take_plain, header):
    rows = {"header": f"number,date,{header}"}
    with pytest.raises(sequencer.InvalidInput, match=f"--column object={header} if so"):
        await take_plain("A1,2025-01-01,order:1", **rows)
    await take_plain("A1,2025-01-01,order:1", **rows, columns={"object": ""})
    await take_plain("A2,2025-01-01,order:2", **rows, columns={"object": header})
    assert [n.object_ref async for n in docs.numbers("acme", "s")] == [None, ("order", "2")]


async def test_an_option_does_not_override_the_files_own_tenant(take):
    lines = "tenant,last", "bolt,5"
    with pytest.raises(sequencer.DocumentRefused, match="line 2: the tenant is 'bolt'"):
        await take(*lines, **ACME)
    assert [row.tenant for row in await take(*lines, **ACME, columns={"tenant": ""})] == ["acme"]


@pytest.mark.parametrize(
    ("header", "cell"),
    [("Fiscal Year", "2025"), ("year", "2025.0"), ("FY", "25"), ("GJ", "2025"), ("x", "FY25")],
)
async def test_last_years_counter_does_not_become_this_years(docs, take, header, cell):
    with pytest.raises(sequencer.DocumentRefused, match=f"line 2: .*--column period='?{header}"):
        await take(f"tenant,series,last,{header}", f"acme,invoice,1207,{cell}", force=True)
    assert await docs.peek("acme", "invoice") == "2026-0001"


@pytest.mark.parametrize(
    ("header", "cell", "columns", "period"),
    [
        ("Fiscal Year", "2025", {"period": "Fiscal Year"}, "2025"),
        ("Fiscal Year", "2025", {"period": ""}, "2026"),
        ("Fiscal Year", "2026", {}, "2026"),
        ("Month", "2026-02", {}, "2026"),
        ("Founded", "1999", {}, "2026"),
        ("Last Year", "1150", {}, "2026"),
        ("Person", "Ana", {}, "2026"),
        ("period", "2025.0", {}, "2025"),
        ("period", "2\xa0025", {}, "2025"),
    ],
)
async def test_a_counter_goes_to_the_period_that_is_meant(take, header, cell, columns, period):
    done = await take(f"tenant,series,last,{header}", f"acme,invoice,1207,{cell}", columns=columns)
    assert [(row.period, row.after) for row in done] == [(period, 1207)]


@pytest.mark.parametrize(
    ("lines", "names"),
    [
        (["tenant,series,last", "acme,invoice,7", "Total,,7"], {}),
        (["tenant,last", "acme,7", "Total,7"], {"series": "invoice"}),
        (["period,last", "2026,7", "Grand total:,7"], ACME),
        (["tenant,series,number,date,sum", "acme,invoice,2025-0007,1.2.25,5", "Total,,1,,5"], {}),
        (["tenant,series,number,date,sum", "acme,invoice,2025-0007,1.2.25,5", ",,,,5"], {}),
        (["number,date,sum", "2025-0007,1.2.25,5", "Summe,,5"], ACME),
        (["date,number,sum", "1.2.25,2025-0007,5", "TOTAL,,5", "Printed on 5 May"], ACME),
    ],
)
async def test_a_row_of_totals_is_passed_over(take, lines, names):
    done = await take(*lines, **names)
    assert [row.after for row in done] == [7]
    assert done.passed_over == list(range(3, len(lines) + 1))


@pytest.mark.parametrize("row", ["Total,A2,", "Bolt,,1.2.25", "Bolt;A2;1.2.25", ",A2,"])
async def test_a_row_that_may_hold_a_number_is_not_passed_over(take_plain, row):
    with pytest.raises(sequencer.DocumentRefused, match="line 4"):
        await take_plain("Bolt,A1,1.2.25", "Total,,", row, header="customer,number,date")


async def test_a_row_with_another_delimiter_is_no_heading(take_plain):
    with pytest.raises(sequencer.DocumentRefused, match="line 3"):
        await take_plain("Birch, Ash & Co", "Bolt, A2, 1.2.25", header="customer;number;date")


async def test_a_tenant_may_be_called_total(take):
    done = await take("tenant,last", "acme,7", "Total,9", series="order")
    assert [row.tenant for row in done] == ["acme", "Total"]
