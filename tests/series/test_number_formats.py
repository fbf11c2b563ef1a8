"""Scripts, eras, weeks, check digits, fields, and numbers that are unique only in their period."""

from datetime import date, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

import sequencer
from sequencer.series.definitions import checked
from sequencer.series.formats import render
from sequencer.series.periods import period_of
from storage_adapters.events.document_changes import Definition

FISCAL = {"reset": "fiscal_yearly", "fiscal_year_start_month": 4}
OCTOBER = FISCAL | {"fiscal_year_start_month": 10}
SIXTH = FISCAL | {"fiscal_year_start_day": 6}
TILL = {"format": "{0}/POS1/1", "reset": "yearly", "unique_within": "period"}
UNSEEN = "\n\x1b\xa0\xad\u200b\u200f\u202e\u2066\u3164\ufe0f"


async def issue(docs, *days, **more):
    return [(await docs.issue("acme", "s", at=date.fromisoformat(d), **more)).value for d in days]


@pytest.mark.parametrize(
    ("form", "more", "day", "value"),
    [
        ("FT {YYYY}B/{0}", {}, "2026-03-01", "FT 2026B/1"),
        ("ΑΠΥ-{0000}", {}, "2026-03-01", "ΑΠΥ-0001"),
        ("№{0} (請求) बिल", {}, "2026-03-01", "№1 (請求) बिल"),
        ("RC{YYYY+543}/{000}", {"reset": "yearly"}, "2026-03-01", "RC2569/001"),
        ("{YYYY-1911}.R{YY-2018}.{0}", {}, "2026-03-01", "115.R08.1"),
        ("FY{FY_END}-{000}", OCTOBER, "2026-10-01", "FY2027-001"),
        ("FY{FY_END_SHORT}-{000}", OCTOBER, "2026-09-30", "FY26-001"),
        ("{FY_END}-{0}", FISCAL | {"fiscal_year_start_month": 1}, "2026-10-01", "2026-1"),
        ("{FY_SHORT}/{000}", SIXTH, "2026-04-05", "25-26/001"),
        ("{FY_SHORT}/{000}", SIXTH, "2026-04-06", "26-27/001"),
        ("{GGGG}-{WW}-{000}", {"reset": "weekly"}, "2027-01-01", "2026-53-001"),
        ("{GG}{WW}-{0}", {"reset": "weekly"}, "2025-12-29", "2601-1"),
        ("{000000}{LUHN}", {"first": 100001}, "2026-03-01", "1000017"),
        ("A7992-{000000}-{LUHN}", {"first": 739871}, "2026-03-01", "A7992-739871-3"),
        ("{000}{MOD97}", {"first": 794}, "2026-03-01", "79444"),
    ],
)
async def test_what_a_format_prints(docs, form, more, day, value):
    await docs.define("acme", "s", format=form, **more)
    assert await issue(docs, day) == [value]
    assert (await docs.find("acme", "s", value)).date == date.fromisoformat(day)


@pytest.mark.parametrize(
    ("form", "more", "message"),
    [
        *((f"A{char}{{0}}", {}, "holds") for char in UNSEEN),
        ("{0} ", {}, "ends with a space"),
        ("{LUHN}{0}", {}, "after the counter"),
        ("{MM+1}{0}", {}, "is none of"),
        ("{Branch}{0}", {}, "is none of"),
        ("{YYYY-3000}{0}", {}, "before the era"),
        ("{YYYY}{WW}{0}", {"reset": "weekly"}, "GGGG"),
        ("{GGGG}{0}", {"reset": "yearly"}, "twice"),
        ("{YYYY}{MM}{0}", SIXTH, "twice"),
        ("{FY}{MM}{0}", SIXTH | {"reset": "monthly"}, "twice"),
        ("{0}", {"fiscal_year_start_day": 6}, "fiscal_year_start_month"),
        ("{FY}{0}", FISCAL | {"fiscal_year_start_day": 31}, "from 1 to 30"),
        ("{FY}{0}", FISCAL | {"fiscal_year_start_day": 0}, "from 1 to 30"),
        ("{0}", {"unique_within": "period"}, "needs a reset"),
        ("{0}", {"unique_within": "year"}, "unique_within"),
    ],
)
async def test_a_doubtful_format_is_refused(docs, form, more, message):
    with pytest.raises(sequencer.InvalidSeries, match=message):
        await docs.define("acme", "s", format=form, **more)


@given(
    st.sets(st.sampled_from(["YY+543", "MM", "DD", "FY_END", "GGGG", "WW"]), min_size=1),
    st.sampled_from(["yearly", "fiscal_yearly", "monthly", "weekly", "daily"]),
    st.sampled_from([(1, 1), (1, 2), (4, 1), (4, 6), (12, 31)]),
)
def test_an_accepted_format_tells_periods_apart(tokens, reset, start):
    form = "".join(f"{{{token}}}" for token in sorted(tokens)) + "{0}"
    month, day = start
    definition = Definition(form, reset, fiscal_year_start_month=month, fiscal_year_start_day=day)
    try:
        checked("any", definition, "UTC")
    except sequencer.InvalidSeries:
        return
    days = [date(2023, 12, 1) + timedelta(n) for n in range(800)]
    printed = {(render(definition, day, 1), period_of(definition, day)) for day in days}
    assert len(printed) == len(dict(printed))


async def test_text_is_compared_in_one_unicode_form(docs):
    await docs.define("acme", "s", format="Rec\u0327u {town} {0}")
    assert await docs.define("acme", "s", format="Reçu {town} {0}") is False
    assert await issue(docs, "2026-01-01", fields={"town": "Se\u0300te"}) == ["Reçu Sète 1"]
    assert (await docs.find("acme", "s", "Rec\u0327u Se\u0300te 1")).counter == 1


async def test_a_day_before_the_era_is_refused(docs):
    await docs.define("acme", "s", format="R{YY-2018}-{0}")
    with pytest.raises(sequencer.DocumentRefused, match="before the era"):
        await issue(docs, "2018-12-31")


async def test_a_year_that_is_printed_by_its_end_is_named_by_both_years(docs):
    await docs.define("acme", "s", format="FY{FY_END}-{0}", **OCTOBER)
    with pytest.raises(sequencer.InvalidInput, match="write 2024-2025 or 2025-2026"):
        await docs.close_period("acme", "s", "FY2025")
    with pytest.raises(sequencer.InvalidInput, match="two periods"):
        await docs.import_counter("acme", "s", 7, period="FY2025", reason="moved in")
    await docs.import_counter("acme", "s", 7, period="2024-25", reason="moved in")
    assert await issue(docs, "2025-09-30") == ["FY2025-8"]


async def test_fields_share_the_one_counter_in_every_call(docs):
    await docs.define("acme", "s", format="{branch}-{0000}")
    assert await docs.peek("acme", "s", fields={"branch": "N1"}) == "N1-0001"
    assert await issue(docs, "2026-01-01", fields={"branch": "N1"}) == ["N1-0001"]
    held = await docs.reserve("acme", "s", fields={"branch": "S"})
    assert held.value == "S-0002"
    await docs.cancel("acme", held.id, reason="typo")
    async with docs.reservation("acme", "s", fields={"branch": 7}) as again:
        assert again.value == "7-0002"
    assert await docs.find("acme", "s", held.value) is None


async def test_a_handler_passes_fields():
    app = sequencer.App()

    @app.command("sell")
    async def sell(tx, branch):
        return (await tx.documents.issue("s", fields={"branch": branch})).value

    series = {"s": {"format": "{branch}-{0000}"}}
    async with sequencer.connect("memory://", app=app, series=series) as seq:
        assert (await seq.execute("acme", "sell", "N1")).result == "N1-0001"
        message = {"series": "s", "fields": {"branch": "\n1"}}
        with pytest.raises(sequencer.InvalidInput, match="holds"):
            await seq.execute("acme", "documents.issue", message)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (None, "needs a value for 'branch'"),
        ({"brnch": "N1"}, "did you mean 'branch'"),
        ({"branch": ""}, "is empty"),
        ({"branch": "N1 "}, "ends with a space"),
        ({"branch": "{0}"}, "holds"),
        ({"branch": "N\u202e1"}, "right-to-left override"),
        ({"branch": 1.5}, "must be text"),
        ({"branch": "N" * 81}, "1 to 80"),
        (["N1"], "names to values"),
    ],
)
async def test_wrong_fields_use_no_number(docs, fields, message):
    await docs.define("acme", "s", format="{branch}-{0}")
    for call in (docs.issue, docs.reserve, docs.peek):
        with pytest.raises(sequencer.InvalidInput, match=message):
            await call("acme", "s", fields=fields)
    assert await docs.peek("acme", "s", fields={"branch": "N"}) == "N-1"


async def test_no_field_makes_a_number_appear_twice(docs):
    await docs.define("acme", "s", format="{branch}{0}")
    await issue(docs, *["2026-01-01"] * 10, fields={"branch": "N1"})
    with pytest.raises(sequencer.DocumentRefused, match="has printed N11 before"):
        await issue(docs, "2026-01-01", fields={"branch": "N"})


async def test_a_number_comes_again_each_year_by_choice(docs):
    await docs.define("acme", "s", **TILL)
    issued = await issue(docs, "2025-05-01", "2026-01-01", "2025-12-31")
    assert issued == ["1/POS1/1", "1/POS1/1", "2/POS1/1"]
    for year in (2025, 2026):
        assert (await docs.find("acme", "s", "1/POS1/1", year)).date.year == year
    assert await docs.find("acme", "s", "2/POS1/1", period=2026) is None
    with pytest.raises(sequencer.InvalidInput, match="each period"):
        await docs.find("acme", "s", "1/POS1/1")


async def test_a_series_changes_its_rule_of_uniqueness_both_ways(docs):
    await docs.define("acme", "s", format="{0}/POS1/1")
    await issue(docs, "2025-05-01")
    await docs.define("acme", "s", **TILL)
    issued = await issue(docs, "2025-06-01", "2026-01-01", "2026-01-02", "2026-01-03")
    assert issued == [f"{n}/POS1/1" for n in (2, 1, 2, 3)]
    assert (await docs.find("acme", "s", "1/POS1/1", "all")).date.year == 2025
    await docs.define("acme", "s", format="{0}/POS1/1")
    assert await issue(docs, "2026-01-04") == ["4/POS1/1"]
    assert (await docs.find("acme", "s", "3/POS1/1")).period == "2026"


@pytest.mark.parametrize("reset", ["fiscal_yearly", "weekly"])
@pytest.mark.parametrize("rule", ["period", "series"])
async def test_a_period_repeats_no_number_of_its_days_when_the_fiscal_start_moves(
    docs, reset, rule
):
    form, day = "{FY_END}-{0}", date(2026, 1, 2)
    old = {"reset": "fiscal_yearly", "fiscal_year_start_month": 1, "unique_within": rule}
    await docs.define("acme", "s", format=form, **old)
    assert (await docs.reserve("acme", "s", at=day)).value == "2026-1"
    new = {"reset": reset, "fiscal_year_start_month": 4, "unique_within": "period"}
    await docs.define("acme", "s", format=form, **new)
    assert (await docs.issue("acme", "s", at=day)).value == "2026-2"


async def test_a_year_passes_over_what_its_months_have_printed(docs):
    await docs.define("acme", "s", **TILL)
    await issue(docs, "2026-01-01")
    await docs.define("acme", "s", **TILL | {"reset": "monthly"})
    assert await issue(docs, "2026-01-02", "2026-02-01") == ["2/POS1/1", "1/POS1/1"]
    await docs.define("acme", "s", **TILL)
    assert await issue(docs, "2026-03-01") == ["3/POS1/1"]


@pytest.mark.parametrize(
    ("one", "other", "warns"),
    [
        ("INV-{0000}", "INV-{000}", True),
        ("A{YYYY}{000}", "A{000000}", True),
        ("{branch}_{0}", "CN_{0}", True),
        ("A1{000}", "A{0}", True),
        ("A1{000}", "A2{000}", False),
        ("INV-{YYYY}-{0}", "INV-{0}", False),
        ("INV-{0}", "CN-{0}", False),
    ],
)
async def test_series_that_could_print_alike_get_a_warning(docs, caplog, one, other, warns):
    await docs.define("bolt", "one", format=one)
    await docs.define("cole", "other", format=other)
    assert not caplog.messages
    await docs.define("bolt", "other", format=other)
    assert ["could print the same number" in each for each in caplog.messages] == [True] * warns


async def test_the_settings_and_the_report_warn_of_series_that_print_alike(caplog):
    series = {"bill": {"format": "Z{00}"}, "memo": {"format": "Z{0}"}}
    async with sequencer.connect("memory://", series=series) as seq:
        await seq.documents.issue("dora", "bill")
        await seq.documents.issue("dora", "memo")
        await seq.documents.report()
    owners = [message.split(" of ")[1].split(" could")[0] for message in caplog.messages]
    assert owners == ["the settings", "tenant 'dora'"]
