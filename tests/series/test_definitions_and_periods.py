"""Formats, periods and changes of definition."""

from datetime import UTC, date, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

import sequencer
from sequencer.series.definitions import checked
from sequencer.series.formats import render
from sequencer.series.periods import period_of
from storage_adapters.events.document_changes import Definition
from tests.support.faults import HookedStore, connect_to
from tests.support.serving import count_events

APRIL = {"reset": "fiscal_yearly", "fiscal_year_start_month": 4}
YEARLY = {"format": "{YYYY}-{0000}", "reset": "yearly"}


async def issue(docs, *days, series="invoice"):
    return [(await docs.issue("acme", series, at=date.fromisoformat(day))).value for day in days]


@pytest.mark.parametrize(
    ("definition", "expected"),
    [
        ({"format": "{000}"}, ["001", "002", "003"]),
        ({"format": "{00}/{YY}", "reset": "yearly", "first": 7}, ["07/25", "07/26", "08/26"]),
        ({"format": "{MM}.{YY}#{0}", "reset": "monthly"}, ["12.25#1", "03.26#1", "04.26#1"]),
        ({"format": "{YY}{MM}{DD}{0}", "reset": "daily"}, ["2512311", "2603311", "2604011"]),
        ({"format": "{FY}_{0}", **APRIL}, ["2025_1", "2025_2", "2026_1"]),
        ({"format": "{FY_LONG}/{0}", **APRIL}, ["2025-26/1", "2025-26/2", "2026-27/1"]),
        ({"format": "{FY_SHORT}:{0}", **APRIL}, ["25-26:1", "25-26:2", "26-27:1"]),
    ],
)
async def test_formats_and_resets(docs, definition, expected):
    await docs.define("acme", "other", **definition)
    assert await issue(docs, "2025-12-31", "2026-03-31", "2026-04-01", series="other") == expected


@pytest.mark.parametrize(
    ("definition", "message"),
    [
        ({"format": "INV"}, "has 0"),
        ({"format": "{00}-{00}"}, "has 2"),
        ({"format": "{yyyy}-{00}"}, "'{yyyy}' is none of"),
        ({"format": "A\tB{00}"}, "holds '\\t'"),
        ({"format": "A{{00}"}, "holds '{'"),
        ({"format": "A" * 117 + "{00}"}, "3 to 120"),
        ({"format": "ABC{00}", "max_length": 4}, "5 characters"),
        ({"format": "{00}", "reset": "yearly"}, "one number twice"),
        ({"format": "{MM}{00}", "reset": "monthly"}, "one number twice"),
        ({"format": "{YY}{DD}{00}", "reset": "daily"}, "one number twice"),
        ({"format": "{YYYY}{00}", **APRIL, "fiscal_year_start_month": 7}, "one number twice"),
        ({"format": "{FY}{00}", **APRIL, "reset": "yearly"}, "one number twice"),
        ({"format": "{FY}{00}"}, "fiscal_year_start_month"),
        ({"format": "{00}", "timezone": "europe/london"}, "did you mean 'Europe/London'"),
        ({"format": "{00}", "timezone": "../etc"}, "time zone"),
        ({"format": "{00}", "reset": "hourly"}, "'hourly' - at `reset`; choose from never, yearly"),
        ({"format": "{00}", "gaps": "gapless"}, "choose from strict_gapless"),
        ({"format": "{00}", "first": 0}, "first value"),
    ],
)
async def test_an_unsafe_definition_is_refused_and_logged(docs, log, caplog, definition, message):
    for times in (1, 2):
        with pytest.raises(sequencer.InvalidSeries) as refusal:
            await docs.define("acme", "other", **definition)
        assert message in str(refusal.value)
        assert caplog.messages == [str(refusal.value)] * times
    assert len(log.entries[0]) == 1


@given(
    st.sets(st.sampled_from(["YYYY", "YY", "MM", "DD", "FY", "FY_LONG", "FY_SHORT"]), max_size=4),
    st.sampled_from(["yearly", "fiscal_yearly", "monthly", "daily"]),
    st.sampled_from([2, 7, 12]),
)
def test_a_format_is_accepted_exactly_if_it_tells_periods_apart(tokens, reset, month):
    form = "".join(f"{{{token}}}" for token in sorted(tokens)) + "{0}"
    definition = Definition(form, reset, fiscal_year_start_month=month)
    days = [date(2024, 1, 1) + timedelta(n) for n in range(800)]
    printed = {(render(definition, day, 1), period_of(definition, day)) for day in days}
    if len(printed) == len(dict(printed)):
        checked("any", definition, "UTC")
    else:
        with pytest.raises(sequencer.InvalidSeries):
            checked("any", definition, "UTC")


async def test_defining_the_same_again_changes_nothing(docs, log):
    assert await docs.define("acme", "invoice", **YEARLY) is False
    assert count_events(log) == 1


async def test_a_counter_widens_and_still_lists_in_order(docs):
    await docs.define("acme", "wide", format="{0000}", first=9900, max_length=5)
    issued = [(await docs.issue("acme", "wide")).value for _ in range(300)]
    assert issued[99:101] == ["9999", "10000"]
    assert [number.value async for number in docs.numbers("acme", "wide")] == issued


async def test_past_the_maximum_length_no_number_is_used(docs):
    await docs.define("acme", "short", format="A{0}", first=9, max_length=2)
    await docs.issue("acme", "short")
    with pytest.raises(sequencer.DocumentRefused, match="maximum is 2"):
        await docs.issue("acme", "short")
    await docs.define("acme", "short", format="A{0}")
    assert await docs.peek("acme", "short") == "A10"


async def test_the_period_comes_from_the_documents_time_in_the_series_zone(docs):
    await docs.define("acme", "m", format="{YY}{MM}-{0}", reset="monthly", timezone="Asia/Jakarta")
    number = await docs.issue("acme", "m", at=datetime(2021, 1, 31, 23, 48, tzinfo=UTC))
    assert (number.value, number.period, number.date) == ("2102-1", "2021-02", date(2021, 2, 1))


async def test_each_period_has_its_own_counter(docs):
    await docs.import_counter("acme", "invoice", 120, period=2025, reason="moved in")
    issued = await issue(docs, "2026-01-02", "2025-12-31", "2026-01-03")
    assert issued == ["2026-0001", "2025-0121", "2026-0002"]


@pytest.mark.parametrize("at", [datetime(2026, 1, 1), "2026-01-01", date(26, 1, 1)])  # noqa: DTZ001
async def test_a_doubtful_time_is_refused(docs, at):
    with pytest.raises(sequencer.InvalidInput, match="`at`"):
        await docs.issue("acme", "invoice", at=at)


async def test_a_closed_period_gives_no_more_numbers(docs):
    held = await docs.reserve("acme", "invoice", at=date(2025, 5, 1))
    await docs.close_period("acme", "invoice", 2025)
    with pytest.raises(sequencer.DocumentRefused, match=r"2025 .* is closed"):
        await issue(docs, "2025-12-31")
    assert (await docs.commit("acme", held.id, object_ref=("a", 1))).value == "2025-0001"
    assert await issue(docs, "2026-01-01") == ["2026-0001"]


async def test_a_new_format_keeps_the_counter_and_the_old_numbers(docs):
    [old] = await issue(docs, "2026-01-01")
    await docs.define("acme", "invoice", format="N{YY}{00}", reset="yearly", first=50)
    assert await issue(docs, "2026-01-01", "2027-01-01") == ["N2602", "N2750"]
    assert (await docs.find("acme", "invoice", old)).counter == 1


async def test_a_new_reset_goes_on_from_the_highest_counter(docs):
    issued = []
    for reset in ("yearly", "never", "yearly"):
        await docs.define("acme", "invoice", **YEARLY | {"reset": reset})
        issued += await issue(docs, "2026-01-01")
    assert issued == ["2026-0001", "2026-0002", "2026-0003"]
    assert await issue(docs, "2027-01-01") == ["2027-0001"]
    assert [period.missing for period in await docs.report("acme")] == [[], [], []]


async def test_no_change_makes_a_number_appear_twice(docs, log, store, clock):
    await docs.define("acme", "trap", format="{YY}26{0}", reset="yearly")
    assert await issue(docs, "2025-01-01", series="trap") == ["25261"]
    await docs.define("acme", "trap", format="25{YY}{0}", reset="yearly")
    await docs.reclaim()  # Flushes, so that only the store knows the old number.
    for call in (docs.peek, docs.issue):
        with pytest.raises(sequencer.DocumentRefused, match="has printed 25261 before"):
            await call("acme", "trap")


async def test_a_series_in_the_settings_serves_every_tenant_without_one(log, store, clock):
    settings = {"series": {"po": {"format": "PO{DD}-{0}"}}, "timezone": "Pacific/Kiritimati"}
    async with connect_to(log, store, clock=clock, **settings) as seq:
        await seq.documents.define("own", "po", format="X{0}")
        issued = [(await seq.documents.issue(t, "po")).value for t in ("a", "a", "b", "own")]
        assert issued == ["PO16-1", "PO16-2", "PO16-1", "X1"]
        with pytest.raises(sequencer.UnknownSeries):
            await seq.documents.issue("a", "undefined")
    async with connect_to(log, HookedStore(), clock=clock) as seq:
        assert await seq.documents.peek("a", "po") == "PO16-3"


async def test_the_simple_way_needs_no_definition_and_carries_on_over_new_year(docs, clock):
    assert await docs.get_current_sequence("order", org="acme") is None
    assert await docs.next_sequence("order", org="acme") == "order-2026-000001"
    assert await docs.next_sequence("order") == "order-2026-000001"
    clock.now += 365 * 86_400
    assert await docs.get_current_sequence("order", org="acme") == "order-2026-000001"
    assert await docs.next_sequence("order", org="acme") == "order-2027-000002"
    style = {"prefix": "PO", "pad_width": 8, "include_year": False}
    assert await docs.next_sequence("purchase", **style) == "PO-00000001"
    assert await docs.get_current_sequence("purchase") == "PO-00000001"
    assert await docs.next_sequence("purchase") == "PO-00000002"
    assert await docs.next_sequence("purchase", prefix="P") == "P-2027-000003"


async def test_the_simple_way_never_replaces_a_definition(docs):
    assert await docs.next_sequence("invoice", "acme") == "2026-0001"
    with pytest.raises(sequencer.DocumentRefused, match="has a definition"):
        await docs.next_sequence("invoice", "acme", prefix="X")
    with pytest.raises(sequencer.InvalidSeries, match="prefix"):
        await docs.next_sequence("order", prefix="{YY}")
