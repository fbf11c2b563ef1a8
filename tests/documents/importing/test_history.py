"""Importing a list of past documents."""

from datetime import date
from random import Random

import pytest

import sequencer
from sequencer.documents.importing.history import ImportNumbers

HEADER = "tenant,series,number,date,object\n"
PAST = [
    "acme,invoice,2025-0500,31.12.2025,order:17",
    "acme,invoice,2026-0004,02.01.2026,",
    "acme,invoice,2026-0001,02.01.2026,order:18",
]


@pytest.fixture
def move_in(docs, tmp_path):
    async def move_in(*rows, header=HEADER, **options):
        (tmp_path / "past.csv").write_text(header + "\n".join(rows), "utf-8")
        return await docs.import_file(tmp_path / "past.csv", **options)

    return move_in


async def test_past_documents_are_found_keep_their_objects_and_show_their_holes(docs, move_in):
    summary = [(row.period, row.before, row.after, row.documents) for row in await move_in(*PAST)]
    assert summary == [("2025", 0, 500, 1), ("2026", 0, 4, 2)]
    found = await docs.find("acme", "invoice", "2025-0500")
    assert (found.counter, found.date, found.status) == (500, date(2025, 12, 31), "committed")
    assert await docs.issue("acme", "invoice", object_ref=("order", 17)) == found
    assert await docs.get_current_sequence("invoice", "acme") == "2026-0004"
    assert (await docs.issue("acme", "invoice")).value == "2026-0005"
    assert [number.counter async for number in docs.numbers("acme", "invoice")] == [1, 4, 5]
    assert [period.missing for period in await docs.report("acme")] == [[], [(2, 3)]]
    await move_in("acme,invoice,2026-0002,2026-01-02,")
    await docs.void("acme", "invoice", "2026-0002", reason="never sent")
    assert [period.missing for period in await docs.report("acme")] == [[], [(3, 3)]]


async def test_a_dry_run_and_a_repeat_write_nothing(docs, move_in, log):
    preview = await move_in(*PAST, dry_run=True)
    assert len(log.entries[0]) == 1
    assert await move_in(*PAST, PAST[0]) == preview
    await docs.void("acme", "invoice", "2025-0500", reason="typo")
    events = len(log.entries[0])
    assert [row.documents for row in await move_in(*PAST)] == [0, 0]
    assert len(log.entries[0]) == events


async def test_every_bad_line_is_named_and_nothing_is_written(docs, move_in, log):
    await docs.issue("acme", "invoice", at=date(2024, 5, 1), object_ref=("order", 1))
    await docs.reserve("acme", "invoice", at=date(2024, 5, 1))
    await docs.close_period("acme", "invoice", 2023)
    bad = {
        "acme,invoice,INV-7,2026-01-01,": "such as 2026-0001",
        "acme,invoice,2026-0009,2025-12-31,": "such as 2025-0001",
        "acme,invoice,2026-9,2026-01-01,": "as '2026-0009'",
        "acme,invoice,2026-0000,2026-01-01,": "from 1 to",
        "acme,invoice,,2026-01-01,": "is empty",
        "acme,invoice,2.02E+07,2026-01-01,": "rounded",
        "acme,invoice,2026-0010,,": "no date",
        "acme,invoice,2026-0010,4602,": "no date",
        "acme,invoice,2026-0010,30.02.2026,": "no date",
        "acme,invoice,2062-0010,2062-01-01,": "in the future",
        "acme,invoice,2026-0010,2026-01-01,17": "TYPE:ID",
        "acme,invoice,2026-0004,2026-01-03,": "line 3 has the same number",
        "acme,invoice,2026-0011,2026-01-03,order:17": "line 2 has the same object",
        "acme,invoice,2026-0012,2026-01-03,order:1": "has the number 2024-0001",
        "acme,invoice,2024-0001,2024-01-03,": "is in use",
        "acme,invoice,2024-0002,2024-05-01,": "held by reservation",
        "acme,invoice,2023-0001,2023-01-03,": "is closed",
        "acme,Invoice,2026-0013,2026-01-03,": "did you mean 'invoice'",
        "ACME,invoice,2026-0013,2026-01-03,": "looks like 'acme'",
        "acme,quote,2026-0013,2026-01-03,": "has no series",
    }
    events = len(log.entries[0])
    with pytest.raises(sequencer.DocumentRefused, match="nothing was imported") as refusal:
        await move_in(*PAST, *bad)
    lines = str(refusal.value).splitlines()[1:]
    for number, (line, message) in enumerate(zip(lines, bad.values(), strict=True), 5):
        assert line.startswith(f"line {number}: ")
        assert message in line
    assert len(log.entries[0]) == events


@pytest.mark.parametrize(
    ("written", "order"),
    [
        (["2025-12-31", "2025/2/1"], None),
        (["20251231", "2025年2月1日"], None),
        (["31.12.2025", "1. 2. 25"], None),
        (["2025-12-31", "01.02.2025 00:00"], None),
        (["31/12/2025", "01/02/2025"], None),
        (["12/31/25 11:59:00 PM", "2/1/25"], None),
        (["31-Dec-25", "February 1, 2025"], None),
        (["2026-01-01T00:30:00+01:00", "2025-02-01T23:59:59"], None),
        (["2025-12-31", "01/02/2025"], "dmy"),
        (["2025-12-31", "02/01/2025"], "mdy"),
        (["25-12-31", "25-02-01"], "ymd"),
    ],
)
async def test_dates_are_read_as_spreadsheets_save_them(docs, move_in, written, order):
    rows = (f'acme,invoice,2025-000{n},"{day}",' for n, day in enumerate(written, 1))
    await move_in(*rows, date_order=order)
    days = [number.date async for number in docs.numbers("acme", "invoice", 2025)]
    assert days == [date(2025, 12, 31), date(2025, 2, 1)]


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (["03/03/2025", "01/02/2025"], "line 3: .* dmy for 2025-02-01 or mdy for 2025-01-02"),
        (["01/02/2025 9:30 a.m."], "dmy for 2025-02-01 or mdy for 2025-01-02"),
        (["25-12-31"], "dmy for 2031-12-25 or ymd for 2025-12-31"),
        (["31/12/2025", "12/30/2025"], r"in line 3 \(12/30/2025\) than in line 2"),
    ],
)
async def test_the_order_of_day_and_month_is_never_guessed(move_in, written, message):
    with pytest.raises(sequencer.InvalidInput, match=message):
        await move_in(*(f"acme,invoice,2025-000{n},{day}," for n, day in enumerate(written, 1)))


@pytest.mark.parametrize(
    ("form", "number", "counter"),
    [
        ("{000000}{LUHN}", "1000017", 100001),
        ("{branch}-{0000} ({YYYY+543})", "N-1-0007 (2569)", 7),
        ("{branch}{0000}", "N0007", 7),
        ("Reçu {0}", "Rec\u0327u 12", 12),
        ("{00000}", "42", 42),
        ("{00000}", "42.0", 42),
        ("{0}.0", "42.0", 42),
    ],
)
async def test_the_counter_is_read_through_the_format(docs, move_in, form, number, counter):
    await docs.define("acme", "s", format=form)
    assert [row.after for row in await move_in(f"acme,s,{number},2026-01-01,")] == [counter]


@pytest.mark.parametrize(
    ("form", "number", "message"),
    [
        ("{000000}{LUHN}", "1000018", "as '1000017'"),
        ("{branch}{0}", "N12", "12 or 2"),
        ("{branch}{000}", "12", "'12'"),
        ("INV-{0000}", "12", "'12' does not fit"),
    ],
)
async def test_a_doubtful_counter_is_refused(docs, move_in, form, number, message):
    await docs.define("acme", "s", format=form)
    with pytest.raises(sequencer.DocumentRefused, match=message):
        await move_in(f"acme,s,{number},2026-01-01,")


async def test_a_value_that_another_reset_has_printed_is_refused(docs, move_in):
    await docs.issue("acme", "invoice")
    await docs.define("acme", "invoice", format="{YYYY}-{0000}")
    with pytest.raises(sequencer.DocumentRefused, match="printed before, in period 2026"):
        await move_in("acme,invoice,2026-0001,2026-03-15,")


async def test_a_number_that_both_systems_gave_out_on_one_day_is_not_overlooked(docs, move_in):
    await docs.issue("acme", "invoice", object_ref=("order", 1))
    row = "acme,invoice,2026-0001,2026-03-15,"
    with pytest.raises(sequencer.DocumentRefused, match="2026-0001 was issued here"):
        await move_in(row)
    same = [*await move_in(row + "order:1"), *await move_in(row, force=True)]
    assert [each.documents for each in same] == [0, 0]


async def test_a_document_above_the_maximum_does_not_end_the_series(docs, move_in):
    await docs.define("acme", "s", format="A{0}", maximum=100)
    with pytest.raises(sequencer.DocumentRefused, match=r"line 3: .* ends at 100"):
        await move_in("acme,s,A100,2026-01-01,", "acme,s,A101,2026-01-01,")
    assert await docs.peek("acme", "s") == "A1"


@pytest.mark.parametrize("live_first", [False, True])
async def test_the_room_left_below_the_first_counter_is_no_hole(docs, move_in, live_first):
    await docs.define("acme", "s", format="A{0}", first=5000)
    if live_first:
        await docs.issue("acme", "s")
    await move_in(*(f"acme,s,A{n},2026-01-01," for n in (1, 3)))
    [report] = await docs.report("acme", "s")
    assert report.missing == [(2, 2)]
    assert report.imported == [(4, 4999, "below the period's first counter")]


async def test_a_misspelt_object_column_is_not_overlooked(move_in):
    with pytest.raises(sequencer.InvalidInput, match="did you mean 'object'"):
        await move_in(*PAST, header="tenant,series,number,date,object_ref\n")


async def test_history_joins_an_imported_counter_a_first_value_and_a_released_number(docs, move_in):
    await docs.import_counter("acme", "invoice", 600, period=2025, reason="moved in")
    await docs.cancel("acme", (await docs.reserve("acme", "invoice")).id, reason="a test")
    await docs.define("acme", "invoice", format="{YYYY}-{0000}", reset="yearly", first=100)
    await move_in(*PAST, "acme,invoice,2024-0007,2024-01-01,")
    years = (2024, 2025, 2026)
    following = [await docs.peek("acme", "invoice", at=date(year, 3, 1)) for year in years]
    assert following == ["2024-0100", "2025-0601", "2026-0005"]
    report = (await docs.report("acme"))[1]
    assert report.committed == [(500, 500)]
    assert report.imported == [(1, 499, "moved in"), (501, 600, "moved in")]


async def test_a_long_list_in_any_order_and_with_any_holes_is_listed_whole(docs, move_in):
    await docs.define("acme", "s", format="A{0}", chronological=True, first=300)
    random = Random(1)
    counters = sorted({*random.sample(range(1, 600), 300), *random.sample(range(1, 10**9), 50)})
    await move_in(*(f"acme,s,A{n},2026-01-05," for n in random.sample(counters, len(counters))))
    assert [number.counter async for number in docs.numbers("acme", "s")] == counters
    [report] = await docs.report("acme", "s")
    missing = sum(last - first + 1 for first, last in report.missing)
    assert missing == counters[-1] - counters[0] + 1 - len(counters)
    with pytest.raises(sequencer.DocumentRefused, match="dated 2026-01-05"):
        await docs.issue("acme", "s", at=date(2026, 1, 4))


@pytest.mark.parametrize("released", [False, True])
async def test_an_import_that_is_cut_off_repeats_no_number_and_can_go_on(docs, move_in, released):
    if released:
        await docs.cancel("acme", (await docs.reserve("acme", "invoice")).id, reason="a test")
    rows = [f"acme,invoice,2026-{n:04},2026-01-05," for n in range(1, 251)]
    run, calls = ImportNumbers.run, []

    async def fail_after_the_first(self, draft):
        calls.append(self)
        if self is not calls[0]:
            raise sequencer.HandlerFailed("cut off")  # A client would retry `Busy` for seconds.
        return await run(self, draft)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(sequencer.HandlerFailed):
        patch.setattr(ImportNumbers, "run", fail_after_the_first)
        await move_in(*rows)
    assert (await docs.issue("acme", "invoice")).counter == 251
    await move_in(*rows)
    assert [period.committed for period in await docs.report("acme")] == [[(1, 251)]]


async def test_the_command_itself_refuses_two_documents_with_one_number():
    documents = [["A1", "2026-01-01", ["order", "1"]], ["A1", "2026-01-01", ["order", "2"]]]
    message = {"series": "s", "documents": documents, "reason": "moved in"}
    async with sequencer.connect("memory://", series={"s": {"format": "A{0}"}}) as seq:
        with pytest.raises(sequencer.DocumentRefused, match="share a number"):
            await seq.execute("acme", "documents.import_numbers", message)


async def test_documents_across_two_imported_ranges_count_in_neither(docs, move_in):
    for last in (5, 10):
        await docs.import_counter("acme", "invoice", last, period=2026, reason=f"up to {last}")
    await move_in(*(f"acme,invoice,2026-000{counter},2026-01-02," for counter in (5, 6)))
    [report] = await docs.report("acme")
    assert report.imported == [(1, 4, "up to 5"), (7, 10, "up to 10")]
