"""`numbers`, `audit` and `report`, cut down to a period or to dates."""

from datetime import UTC, date, datetime

import pytest

import sequencer


@pytest.fixture
async def docs(docs, tmp_path):
    """The monthly series `s`, whose February lacks the counters 2 and 5."""
    await docs.define("acme", "s", format="{YY}{MM}-{0}", reset="monthly")
    rows = ["2512-1,2025-12-31", "2602-1,2026-02-01", "2602-3,2026-02-10", "2602-4,2026-02-12"]
    rows += ["2602-6,2026-02-20", "2602-7,2026-02-02"]
    text = "\nacme,s,".join(["tenant,series,number,date", *rows])
    (tmp_path / "past.csv").write_text(text)
    await docs.import_file(tmp_path / "past.csv")
    await docs.issue("acme", "s")
    return docs


@pytest.mark.parametrize(
    ("choice", "values"),
    [
        ({"period": "2025/12"}, ["2512-1"]),
        ({"period": 2026, "since": date(2026, 2, 13)}, ["2602-6", "2603-1"]),
        ({"until": date(2026, 2, 2)}, ["2512-1", "2602-1", "2602-7"]),
        ({"since": date(2026, 2, 12), "until": date(2026, 2, 12)}, ["2602-4"]),
        ({"since": date(2026, 4, 1)}, []),
    ],
)
async def test_all_three_lists_agree(docs, choice, values):
    assert [number.value async for number in docs.numbers("acme", "s", **choice)] == values
    audited = [entry.value async for entry in docs.audit("acme", "s", **choice)]
    assert sorted(filter(None, audited)) == values
    runs = [run for period in await docs.report("acme", "s", **choice) for run in period.committed]
    assert sum(last - first + 1 for first, last in runs) == len(values)


@pytest.mark.parametrize(
    ("since", "until", "missing"),
    [(1, 28, [(2, 2), (5, 5)]), (1, 1, [(2, 2)]), (20, 28, [(5, 5)])],
)
async def test_dates_show_the_holes_that_may_lie_in_them(docs, since, until, missing):
    days = {"since": date(2026, 2, since), "until": date(2026, 2, until)}
    assert [period.missing for period in await docs.report("acme", "s", **days)] == [missing]


async def test_dates_whose_documents_are_all_missing_show_the_hole(docs):
    [period] = await docs.report("acme", "s", since=date(2026, 2, 14), until=date(2026, 2, 15))
    assert (period.committed, period.missing) == ([], [(5, 5)])


async def test_a_number_that_was_issued_again_counts_on_its_new_date(docs):
    held = await docs.reserve("acme", "invoice", at=date(2026, 1, 5))
    await docs.cancel("acme", held.id, reason="typo")
    await docs.issue("acme", "invoice")
    assert await docs.report("acme", "invoice", until=date(2026, 1, 31)) == []


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"period": "March"}, "no period"),
        ({"since": "2026-01-01"}, "must be a date"),
        ({"until": datetime(2026, 1, 1, tzinfo=UTC)}, "must be a date"),
        ({"since": date(2026, 2, 1), "until": date(2026, 1, 1)}, "before they start"),
    ],
)
async def test_a_wrong_choice_is_refused(docs, choice, message):
    with pytest.raises(sequencer.InvalidInput, match=message):
        await docs.report("acme", **choice)
