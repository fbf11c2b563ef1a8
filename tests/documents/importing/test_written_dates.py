from datetime import date

import pytest

import sequencer


def numbered(dates):
    return [f'A{n},"{text}"' for n, text in enumerate(dates, 1)]


@pytest.mark.parametrize(
    ("dates", "first"),
    [
        (["25/03/04", "25/11/20"], "2025-03-04"),
        (["25.03.04", "25.11.20"], "2025-03-04"),
        (["25. 3. 14.", "25. 11. 20."], "2025-03-14"),
        (["25-Mar-04", "25-Nov-20"], "2025-03-04"),
        (["25/03/04 09:30"], "2025-03-04"),
        (["19/03/20", "19/11/25"], "2019-03-20"),
        (["99/03/04"], "1999-03-04"),
    ],
)
async def test_a_year_that_may_come_first_is_asked_for(take_plain, dates, first):
    with pytest.raises(sequencer.InvalidInput, match=f"--date-order .* ymd for {first}"):
        await take_plain(*numbered(dates))
    assert str((await take_plain(*numbered(dates), date_order="ymd")).first_day) == first


@pytest.mark.parametrize(
    ("dates", "first"),
    [
        (["14/03/25", "20/11/25"], "2025-03-14"),
        (["25/01/24", "25/12/24"], "2024-01-25"),
        (["25.03.24"], "2024-03-25"),
        (["14-Mar-25", "20-Nov-25"], "2025-03-14"),
        (["25年3月4日", "25년 11월 20일"], "2025-03-04"),
        (["45657", "45658,75"], "2024-12-31"),
    ],
)
async def test_dates_that_speak_for_one_order_need_no_option(take_plain, dates, first):
    assert str((await take_plain(*numbered(dates))).first_day) == first


async def test_the_year_in_the_numbers_outweighs_how_close_the_dates_are(take):
    names = {"tenant": "acme", "series": "invoice"}
    done = await take("number,date", "2024-0001,15/03/24", "2025-0001,15/03/25", **names)
    assert done.first_day == date(2024, 3, 15)
    with pytest.raises(sequencer.InvalidInput, match="ymd for 2023-03-24"):
        await take("number,date", "2023-0001,23/03/24", **names, force=True)


@pytest.mark.parametrize(
    ("written", "zone", "day"),
    [
        ("2025-03-31 20:00:00 UTC", None, "2025-04-01"),
        ("2025-03-31 20:00:00 +0000", "Asia/Tokyo", "2025-04-01"),
        ("2025-03-31T20:00:00Z", None, "2025-04-01"),
        ("31/03/2025 12:30 PM GMT-08:00", None, "2025-04-01"),
        ("31/03/2025 12:30 AM GMT-08:00", None, "2025-03-31"),
        ("2025-03-31 20:00:00", None, "2025-03-31"),
        ("2025-03-31 20:00:00", "UTC", "2025-04-01"),
        ("45747.8333", "UTC", "2025-04-01"),
        ("2025-04-01", "Asia/Tokyo", "2025-04-01"),
    ],
)
async def test_a_time_in_a_zone_falls_on_the_series_own_day(docs, take_plain, written, zone, day):
    done = await take_plain(*numbered([written]), timezone=zone)
    assert str(done.last_day) == str((await docs.find("acme", "s", "A1")).date) == day


@pytest.mark.parametrize(
    ("written", "message"),
    [("2025-03-31 20:00 IST", "zone .* is unclear"), ("2025-03-31 25:00 UTC", "no valid time")],
)
async def test_a_doubtful_time_is_refused(take_plain, written, message):
    with pytest.raises(sequencer.DocumentRefused, match=message):
        await take_plain(*numbered([written]))
