"""`maximum`, `valid_until` and `max_days_ahead`."""

from datetime import UTC, date, datetime

import pytest
from prometheus_client import REGISTRY

import sequencer
from tests.support.faults import connect_to

RANGE = {"format": "A{0}", "first": 101, "maximum": 103}


async def test_a_series_stops_at_its_maximum_and_goes_on_under_a_new_one(docs):
    await docs.define("acme", "s", **RANGE)
    held = await docs.reserve("acme", "s")
    assert [(await docs.issue("acme", "s")).value for _ in range(2)] == ["A102", "A103"]
    for call in (docs.issue, docs.reserve, docs.peek):
        with pytest.raises(sequencer.DocumentRefused, match="ends at 103"):
            await call("acme", "s")
    await docs.cancel("acme", held.id, reason="typo")
    assert [period.remaining for period in await docs.report("acme", "s")] == [1]
    assert (await docs.issue("acme", "s")).value == "A101"
    assert [period.remaining for period in await docs.report("acme", "s")] == [0]
    await docs.define("acme", "s", **RANGE | {"maximum": 200})
    assert (await docs.issue("acme", "s")).value == "A104"


async def test_what_is_left_is_what_the_series_still_gives(docs):
    await docs.define("acme", "s", **RANGE)
    held = [await docs.reserve("acme", "s") for _ in range(3)]
    for each in held[1:]:
        await docs.cancel("acme", each.id, reason="typo")
    for change, left in [({"maximum": 102}, 1), ({"first": 105, "maximum": 106}, 5)]:
        await docs.define("acme", "s", **RANGE | change)
        assert [period.remaining for period in await docs.report("acme", "s")] == [left]
    assert [(await docs.issue("acme", "s")).counter for _ in range(5)] == [102, 103, 104, 105, 106]


async def test_a_mistyped_year_is_not_blamed_on_the_last_day(docs):
    await docs.define("acme", "s", format="A{0}", valid_until=date(2027, 1, 1), max_days_ahead=30)
    with pytest.raises(sequencer.DocumentRefused, match="check the date"):
        await docs.issue("acme", "s", at=date(2062, 3, 15))


async def test_an_import_past_the_maximum_is_refused(docs):
    await docs.define("acme", "s", **RANGE)
    with pytest.raises(sequencer.DocumentRefused, match="ends at 103"):
        await docs.import_counter("acme", "s", 104, reason="moved in")
    await docs.import_counter("acme", "s", 103, reason="moved in")


async def test_a_series_ends_with_its_last_day_in_its_own_zone(docs, clock):
    until = date(2026, 3, 15)
    await docs.define("acme", "s", format="A{0}", valid_until=until, timezone="Asia/Tokyo")
    assert (await docs.issue("acme", "s")).value == "A1"
    clock.now += 3 * 3600  # Midnight in Tokyo.
    with pytest.raises(sequencer.DocumentRefused, match="valid until 2026-03-15"):
        await docs.issue("acme", "s")
    assert (await docs.issue("acme", "s", at=until)).value == "A2"
    [period] = await docs.report("acme", "s")
    assert (period.valid_until, period.remaining) == (until, None)


@pytest.mark.parametrize("days", [0, 7])
async def test_a_mistyped_year_does_not_block_a_chronological_series(docs, days):
    await docs.define("acme", "s", format="A{0}", chronological=True, max_days_ahead=days)
    for day in (date(2062, 3, 15), date(2026, 3, 16 + days)):
        with pytest.raises(sequencer.DocumentRefused, match="days ahead"):
            await docs.issue("acme", "s", at=day)
    assert (await docs.issue("acme", "s", at=date(2026, 3, 15 + days))).value == "A1"


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"maximum": 100}, "from 101"),
        ({"maximum": 0}, "from 101"),
        ({"maximum": "many"}, "maximum"),
        ({"max_days_ahead": -1}, "days ahead"),
        ({"valid_until": "31.12.2026"}, "valid_until"),
        ({"valid_until": date(26, 1, 1)}, "valid_until"),
    ],
)
async def test_a_wrong_limit_is_refused(docs, limit, message):
    with pytest.raises(sequencer.InvalidSeries, match=message):
        await docs.define("acme", "s", **RANGE | limit)


async def test_the_metrics_show_the_tenant_that_is_nearest_its_end(log, store, clock, name):
    def metric(which):
        return REGISTRY.get_sample_value(f"sequencer_series_{which}", {"name": name, "series": "s"})

    series = {"s": RANGE | {"valid_until": date(2026, 12, 31)}}
    async with connect_to(log, store, clock=clock, name=name, series=series) as seq:
        for tenant in ("acme", "acme", "bolt"):
            await seq.documents.issue(tenant, "s")
        await seq.documents.peek("acme", "s")
        assert metric("numbers_left") == 1
        assert metric("valid_until_seconds") == datetime(2027, 1, 1, tzinfo=UTC).timestamp()
        await seq.documents.define("acme", "s", format="A{0}")
        assert metric("numbers_left") == 2
        await seq.documents.define("bolt", "s", format="A{0}")
        assert metric("numbers_left") is None
