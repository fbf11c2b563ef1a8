"""Void documents, numbers that print another day than their date, and those of no format."""

from datetime import date

import msgspec
import pytest

import sequencer
from tests.support.serving import count_events

INVOICES = {"tenant": "acme", "series": "invoice"}
WITH_STATUS = {"header": "number,date,object,status", "columns": {"status": "status"}}


async def test_a_void_row_keeps_its_number_from_being_issued(docs, take_plain, log):
    await docs.define("acme", "s", format="A{0}", chronological=True)
    rows = "A1,2026-01-05,,Paid", "A2,2026-03-01,order:2,VOID", "A3,2026-03-01,,Canceled"
    await take_plain(*rows, **WITH_STATUS)
    events = count_events(log)
    assert [row.documents for row in await take_plain(*rows, **WITH_STATUS)] == [0]
    assert count_events(log) == events
    [report] = await docs.report("acme", "s")
    assert (report.committed, report.void) == ([(1, 1)], [(2, 3, "imported from 'in.csv'")])
    again = await docs.issue("acme", "s", object_ref=("order", 2), at=date(2026, 2, 1))
    assert again.value == "A4"


@pytest.mark.parametrize("together", [True, False])
async def test_a_void_row_does_not_unbind_its_objects_real_number(docs, take_plain, together):
    rows = "A1,2026-01-05,order:1,sent", "A2,2026-01-05,order:1,void"
    if not together:
        await take_plain(rows[0], **WITH_STATUS)
    for _ in range(2):
        await take_plain(*rows, **WITH_STATUS)
    assert (await docs.issue("acme", "s", object_ref=("order", 1))).value == "A1"


async def test_a_status_counts_once_it_is_named(docs, take_plain, caplog):
    await take_plain("A1,2026-01-05,,void", header=WITH_STATUS["header"])
    assert "--column status=status" in caplog.text
    assert (await docs.find("acme", "s", "A1")).status == "committed"
    await take_plain("A1,2026-01-05,,void", **WITH_STATUS)
    assert (await docs.find("acme", "s", "A1")).status == "void"


async def test_line_items_must_agree_on_whether_their_document_is_void(take_plain):
    with pytest.raises(sequencer.DocumentRefused, match=r"line 3: .*only one of them is void"):
        await take_plain("A1,2026-01-05,,paid", "A1,2026-01-05,,void", **WITH_STATUS)


@pytest.mark.parametrize(
    ("form", "reset", "number", "day", "period"),
    [
        ("INV-{YYYY}-{0000}", "yearly", "INV-2026-0001", "2025-12-31", "2026"),
        ("{YY}/{0}", "yearly", "19/1", "2026-01-02", "2019"),
        ("{FY_SHORT}/{0}", "fiscal_yearly", "25-26/1", "2025-03-31", "FY2025"),
        ("{YYYY}{MM}{0}{LUHN}", "monthly", "20260113", "2025-12-31", "2026-01"),
        ("{GGGG}W{WW}-{0}", "weekly", "2025W01-1", "2024-12-29", "2025-W01"),
        ("{till} {YYYY+543}-{0}", "yearly", "N1 2569-1", "2025-12-31", "2026"),
        ("{MM}{DD}-{0}", "never", "0101-1", "2025-12-31", "all"),
    ],
)
async def test_a_number_of_another_day_goes_to_the_period_that_it_prints(
    docs, take, form, reset, number, day, period
):
    await docs.define("acme", "s", format=form, reset=reset, fiscal_year_start_month=4)
    lines, names = ("number,date", f"{number},{day}"), {"tenant": "acme", "series": "s"}
    with pytest.raises(sequencer.DocumentRefused, match=f"the period {period}; .*--force"):
        await take(*lines, **names, skip_irregular=True)
    assert [(row.period, row.after) for row in await take(*lines, **names, force=True)] == [
        (period, 1)
    ]
    found = await docs.find("acme", "s", number)
    assert (found.period, str(found.date)) == (period, day)
    assert [row.documents for row in await take(*lines, **names, force=True)] == [0]


async def test_a_forced_number_is_not_issued_again_and_enters_no_closed_period(docs, take):
    await take("number,date", "2026-0001,2025-12-31", **INVOICES, force=True)
    assert (await docs.issue("acme", "invoice")).value == "2026-0002"
    await docs.close_period("acme", "invoice", 2024)
    with pytest.raises(sequencer.DocumentRefused, match="closed"):
        await take("number,date", "2024-0009,2025-01-02", **INVOICES, force=True)


async def test_rows_that_fit_no_format_can_be_left_out(take_plain):
    rows = "A7,2026-01-05", "A7-B,2026-01-06", ",2026-01-07", "A8,2026-01-05"
    with pytest.raises(sequencer.DocumentRefused, match=r"line 3: .*--skip-irregular"):
        await take_plain(*rows, force=True)
    done = await take_plain(*rows, skip_irregular=True)
    assert [(row.after, row.documents) for row in done] == [(8, 2)]
    assert [(row.line, row.number) for row in done.left_out] == [(3, "A7-B"), (4, "")]


@pytest.mark.parametrize(
    ("form", "row", "message"),
    [
        ("A{0}", "B1,2026-01-05", "no number fits"),
        ("A{0}", "A1,2062-01-05", "in the future"),
        ("{till}{0}", "N12,2026-01-05", "12 or 2"),
    ],
)
async def test_other_faults_are_not_left_out(docs, take_plain, form, row, message):
    await docs.define("acme", "s", format=form)
    with pytest.raises(sequencer.DocumentRefused, match=message):
        await take_plain(row, skip_irregular=True)


@pytest.mark.parametrize(
    ("more", "message"),
    [({"void": [1]}, "index of a document"), ({"printed_on": {"0": "2026-01-01"}}, "--force")],
)
async def test_the_command_checks_its_own_fields(more, message):
    payload = {"series": "s", "documents": [["26-1", "2025-12-31"]], "reason": "moved in"}
    async with sequencer.connect("memory://", series={"s": {"format": "{YY}-{0}"}}) as seq:
        with pytest.raises(sequencer.SequencerError, match=message):
            await seq.execute("acme", "documents.import_numbers", payload | more)


async def test_version_0_2_reads_void_and_forced_documents_as_we_do(release_0_2, tmp_path):
    url, file = f"sqlite:///{tmp_path}/n.db", tmp_path / "in.csv"
    file.write_text("number,date,s\n26-1,2025-12-31,paid\n26-2,2026-01-05,void\n")
    async with sequencer.connect(url, partitions=1) as seq:
        await seq.documents.define("acme", "invoice", format="{YY}-{0}", reset="yearly")
        await seq.documents.import_file(file, **INVOICES, columns={"status": "s"}, force=True)
    async with sequencer.connect_admin(url) as admin:
        assert not (await admin.verify()).findings
    assert release_0_2.cli("verify", "--log", url).returncode == 0
    done = release_0_2.run(f"""
import datetime, sequencer
async with sequencer.connect({url!r}, "memory://") as seq:
    await seq.documents.issue("acme", "invoice", at=datetime.date(2026, 2, 1))
    print(*[n.value + n.status async for n in seq.documents.numbers("acme", "invoice", 2026)])""")
    assert done.stdout.split() == ["26-1committed", "26-2void", "26-3committed"], done.stderr


async def test_an_ordinary_import_needs_nothing_that_a_server_of_0_2_lacks(take_plain, monkeypatch):
    sent, send = [], sequencer.Documents._send

    async def as_version_0_2(self, tenant, operation, **caller):
        if operation.name == "documents.read_definition":
            raise sequencer.UnknownCommand("unknown command")
        sent.extend(msgspec.to_builtins(operation))
        return await send(self, tenant, operation, **caller)

    monkeypatch.setattr(sequencer.Documents, "_send", as_version_0_2)
    assert [row.after for row in await take_plain("A1,2025-03-31T20:00:00Z")] == [1]
    assert set(sent) <= {"series", "documents", "reason", "last", "force"}
