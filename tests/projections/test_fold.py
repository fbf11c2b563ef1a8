"""What the fold keeps about a series and its periods, whatever order the numbers come in."""

from datetime import date

import pytest

from projections import documents
from storage_adapters.events.document_changes import (
    Cancel,
    Commit,
    Define,
    Definition,
    Import,
    ImportNumber,
    Issue,
    Reserve,
)

EARLY, LATE = date(2026, 1, 1), date(2026, 6, 1)


def number(kind, counter, day=EARLY, period="2026", **fields):
    value = f"{period}-{counter}"
    return kind(
        series="inv", period=period, counter=counter, value=value, day=day, issued_ms=0, **fields
    )


def folded(*changes):
    values = {}
    for change in changes:
        documents.apply("acme", change, lambda _: None, values)
    period = values[documents.period_key("acme", "inv", "2026")]
    return values[documents.series_key("acme", "inv")], period


def test_a_backdated_number_lowers_neither_the_highest_counter_nor_the_latest_day():
    series, _ = folded(number(Issue, 9, LATE), number(Issue, 1, date(2025, 1, 1), "2025"))
    assert (series.highest, series.latest_day) == (9, LATE)


def test_only_a_later_committed_number_moves_the_latest_committed_day():
    _, period = folded(number(Issue, 1, LATE), number(Issue, 2, EARLY))
    assert period.latest_committed_day == LATE
    _, period = folded(number(Issue, 1), number(Reserve, 2, LATE, reservation="r", expires_ms=1))
    assert period.latest_committed_day == EARLY


def test_imported_counters_are_not_counted_as_given_out():
    imported = Import(series="inv", period="2026", last=5, day=EARLY, reason="moved")
    _, period = folded(number(Issue, 1), imported, number(Issue, 6), number(Issue, 7))
    assert list(period.spans) == [(1, 1), (6, 7)]


def test_an_imported_document_joins_the_spans_within_a_hundred_counters():
    issued = [number(Issue, counter) for counter in (99, 101, 150, 250, 300, 302, 900)]
    _, period = folded(*issued, number(ImportNumber, 200), number(ImportNumber, 600))
    assert list(period.spans) == [(99, 99), (101, 300), (302, 302), (600, 600), (900, 900)]


@pytest.mark.parametrize(
    "change",
    [number(ImportNumber, 500), number(ImportNumber, 2_000_001), number(Issue, 5_000_001)],
    ids=["in a gap", "beside a span", "the next number"],
)
def test_a_number_copies_few_of_a_periods_spans(change):
    values = {}
    key = documents.period_key("acme", "inv", "2026")
    for counter in range(1000, 5_000_001, 1000):
        documents.apply("acme", number(ImportNumber, counter), lambda _: None, values)
    shared = values[key].spans._chunks
    documents.apply("acme", change, lambda _: None, values)
    copied = [each for each in values[key].spans._chunks if not any(each is c for c in shared)]
    assert 0 < sum(map(len, copied)) < 1000


def test_a_series_lists_exactly_its_open_claims():
    claims = [{"reservation": each, "expires_ms": 7, "claims_table": "t"} for each in "abc"]
    reserved = [number(Reserve, counter, **claim) for counter, claim in enumerate(claims, 1)]
    series, _ = folded(*reserved, number(Commit, 2, **claims[1]))
    assert series.claimed == (("a", "t", 7), ("c", "t", 7))


def test_a_lower_import_lowers_no_counter():
    higher, lower = (Import("inv", "2026", last, EARLY, "moved") for last in (5, 3))
    _, period = folded(higher, number(Issue, 6), lower)
    assert (period.last, period.imported) == (6, 5)


@pytest.mark.parametrize(
    ("changed", "carried"),
    [
        ({}, False),
        ({"format": "N{FY}-{0}"}, False),
        ({"fiscal_year_start_month": 7}, True),
        ({"fiscal_year_start_day": 6}, True),
        ({"reset": "never"}, True),
    ],
)
def test_only_another_calendar_carries_the_highest_counter_over(changed, carried):
    old = {"format": "{FY}-{0}", "reset": "fiscal_yearly", "fiscal_year_start_month": 4}
    before, after = (Define("inv", Definition(**each), "tenant") for each in (old, old | changed))
    series, _ = folded(before, number(Issue, 9), after)
    assert series.carry == ((9, EARLY) if carried else None)


def test_an_import_takes_its_last_counter_and_those_below_out_of_the_free_ones():
    released = [number(Cancel, counter, reusable=True) for counter in (1, 2, 3)]
    _, period = folded(*released, Import("inv", "2026", 2, EARLY, "moved"))
    assert list(period.free) == [3]
