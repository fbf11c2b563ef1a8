from datetime import date, timedelta

import pytest

import sequencer
from tests.support.faults import connect_to
from tests.support.serving import count_events

CLEAN = "tenant,series,last,period\nacme,invoice,1200,2025\nacme,invoice,7,\ncafé,order,41,\n"
EXPECTED = [("acme", "2025", 1200), ("acme", "2026", 7), ("café", "all", 41)]


@pytest.fixture
def save(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "counters.csv").write_bytes(text.encode(encoding))
        return tmp_path / "counters.csv"

    return save


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((CLEAN, encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        ("sep=;\n" + CLEAN.replace(",", ";").replace("1200", "1 200,00"), "utf-8"),
        (CLEAN.replace("tenant,series,last", ' Tenant , "SERIES",Last\xa0'), "utf-8"),
        ("Our counters, March\n\n" + CLEAN.replace("\n", "\n,,,\n\n") + "\x1a", "utf-8"),
        (CLEAN.replace("\n", ",note\r"), "utf-8"),
    ],
)
async def test_a_file_is_read_however_it_was_saved(docs, save, text, encoding):
    imported = await docs.import_file(save(text, encoding))
    assert [(row.tenant, row.period, row.after) for row in imported] == EXPECTED
    assert await docs.peek("acme", "invoice") == "2026-0008"
    assert await docs.get_current_sequence("order", org="café") == "order-2026-000041"
    assert await docs.next_sequence("order", org="café") == "order-2026-000042"


async def test_a_dry_run_and_a_repeat_write_nothing_and_no_counter_is_lowered(docs, log, save):
    preview = await docs.import_file(save(CLEAN), dry_run=True)
    assert len(log.entries[0]) == 1
    assert await docs.import_file(save(CLEAN)) == preview
    again = await docs.import_file(save(CLEAN.replace("1200", "5")))
    assert [(row.before, row.after) for row in again] == [(1200, 1200), (7, 7), (41, 41)]
    assert count_events(log) == 4


async def test_a_series_defined_after_its_import_goes_on_from_there(docs, save):
    await docs.import_file(save(CLEAN))
    await docs.define("café", "order", format="{YY}-{0}", reset="yearly")
    assert (await docs.issue("café", "order")).value == "26-42"


async def test_every_bad_line_is_named_and_nothing_is_written(docs, log, save):
    bad = {
        ",invoice,1,": "tenant",
        "acme,invoice,1.234,": "plain digits",
        "acme,invoice,INV-7,": "plain digits",
        "acme,invoice,-1,": "plain digits",
        "acme,invoice,99999999999999999999,": "last counter",
        "acme,invoice,1,Mar-26": "like 2026",
        "acme,invoice,8,2026": "line 3 gives 7",
        "acme,Invoice,1,": "did you mean 'invoice'",
        "acme,quote,1,2026": "define it first",
        "Acme, Inc,invoice,1,2026": "more cells",
        "1.23E+11,invoice,1,": "rounded",
        "acme\x00,invoice,1,": "control character",
        "\x1b[32macme,invoice,1,": "control character",
        "acme,\uff49nvoice,1,": "did you mean 'invoice'",
        "acme,rec\u0327u,1,": "decomposed Unicode",
    }
    with pytest.raises(sequencer.DocumentRefused) as refusal:
        await docs.import_file(save(CLEAN + "\n".join(bad)))
    lines = str(refusal.value).splitlines()[1:]
    for number, (line, message) in enumerate(zip(lines, bad.values(), strict=True), 5):
        assert line.startswith(f"line {number}: ")
        assert message in line
    assert len(log.entries[0]) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "columns: tenant, series, last"),
        ("tenant,series,counter\n", "columns: last"),
        ("tenant,series,last,last\n", "twice"),
        ("tenant,series,last,perod\n", "did you mean 'period'"),
        ("PK\x03\x04", "workbook"),
        pytest.param("x" * 17_000_000, "larger than", id="huge"),
    ],
)
async def test_a_file_that_cannot_be_used_is_explained(docs, save, text, message):
    with pytest.raises(sequencer.InvalidInput, match=message):
        await docs.import_file(save(text))


async def test_another_code_page_can_be_named(docs, save):
    file = save("tenant,series,last\nЛавка,order,1\n", "cp1251")  # noqa: RUF001
    with pytest.raises(sequencer.InvalidInput, match=r"line 2.*name its encoding"):
        await docs.import_file(file)
    assert [row.tenant for row in await docs.import_file(file, encoding="cp1251")] == ["Лавка"]


async def test_one_stray_byte_does_not_garble_a_utf8_file(docs, save):
    file = save(CLEAN)
    file.write_bytes(file.read_bytes() + b"No\xebl,order,1,\n")
    with pytest.raises(sequencer.InvalidInput, match="line 5: not valid utf-8"):
        await docs.import_file(file)


async def test_an_import_below_the_first_value_outlasts_a_lower_first_value(docs):
    await docs.define("acme", "order", format="{000}", first=1000)
    await docs.import_counter("acme", "order", 500, reason="moved in")
    assert await docs.peek("acme", "order") == "1000"
    await docs.define("acme", "order", format="{000}", first=1)
    assert (await docs.issue("acme", "order")).counter > 500


@pytest.mark.parametrize(("period", "day"), [(2026, date(2026, 3, 15)), (2024, date(2024, 12, 31))])
async def test_an_import_covers_its_whole_period_when_the_reset_changes(docs, period, day):
    await docs.define("acme", "order", format="{YY}{MM}-{0}", reset="yearly")
    await docs.import_counter("acme", "order", 500, period=period, reason="moved in")
    await docs.define("acme", "order", format="{YY}{MM}-{0}", reset="monthly")
    assert (await docs.issue("acme", "order", at=day)).counter == 501
    assert (await docs.issue("acme", "order", at=day + timedelta(20))).counter == 1


@pytest.mark.parametrize("dry_run", [True, False])
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("Cafe\u0301,order,41,", "looks like"),
        ("Noe\u0308l,order,41,", "decomposed Unicode"),
        ("ACME,invoice,41,", "looks like 'acme'"),
        ("Café,fiscal,41,FY2031", "does not begin until 2031-04-01"),
    ],
)
async def test_a_doubtful_row_needs_force(docs, log, save, row, cause, dry_run):
    fiscal = {"reset": "fiscal_yearly", "fiscal_year_start_month": 4}
    await docs.define("Café", "fiscal", format="{FY}-{0}", **fiscal)
    await docs.next_sequence("order", org="Café")
    file = save(f"tenant,series,last,period\n{row}\n")
    before = len(log.entries[0])
    with pytest.raises(sequencer.DocumentRefused, match=f"line 2: .*{cause}.*--force"):
        await docs.import_file(file, dry_run=dry_run)
    tenant, series, _, period = row.split(",")
    with pytest.raises(sequencer.DocumentRefused, match=cause):
        await docs.import_counter(tenant, series, 41, period=period or None, reason="moved in")
    assert len(log.entries[0]) == before
    [imported] = await docs.import_file(file, dry_run=dry_run, force=True)
    assert (imported.tenant, imported.after) == (tenant, 41)


async def test_a_shared_first_value_does_not_hide_a_misspelt_tenant(log, store):
    async with connect_to(log, store, series={"po": {"format": "{000}", "first": 100}}) as seq:
        await seq.documents.issue("acme", "po")
        for tenant in ("Acme", "Cafe\u0301"):
            with pytest.raises(sequencer.DocumentRefused, match="force"):
                await seq.documents.import_counter(tenant, "po", 500, reason="moved in")


async def test_a_series_in_another_unicode_form_is_refused(docs):
    await docs.define("acme", "reçu", format="{000}")
    with pytest.raises(sequencer.UnknownSeries, match="did you mean"):
        await docs.import_counter("acme", "rec\u0327u", 5, reason="moved in")


@pytest.mark.parametrize("dry_run", [True, False])
async def test_a_counter_that_leaves_no_number_short_enough_is_refused(docs, save, dry_run):
    await docs.define("acme", "short", format="A{000}", max_length=4)
    with pytest.raises(sequencer.DocumentRefused, match=r"line 2: .*maximum is 4"):
        await docs.import_file(
            save("tenant,series,last\nacme,short,999\n"), dry_run=dry_run, force=True
        )
    await docs.import_counter("acme", "short", 998, reason="moved in")
    assert await docs.peek("acme", "short") == "A999"


async def test_closing_a_period_that_has_not_begun_needs_force(docs):
    with pytest.raises(sequencer.DocumentRefused, match="does not begin until 2027-01-01"):
        await docs.close_period("acme", "invoice", 2027)
    assert await docs.peek("acme", "invoice", at=date(2027, 1, 1)) == "2027-0001"
    await docs.close_period("acme", "invoice", 2027, force=True)
    with pytest.raises(sequencer.DocumentRefused, match="is closed"):
        await docs.peek("acme", "invoice", at=date(2027, 1, 1))
