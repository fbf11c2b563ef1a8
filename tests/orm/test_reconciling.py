"""Rows against the log, through the call that SQLAlchemy has for it."""

import asyncio
import tracemalloc
from contextlib import closing
from datetime import UTC, date, datetime
from unittest.mock import patch

import pytest

import sequencer
from sequencer.orm.reconciling import reconciler
from sequencer.sqlalchemy import Numbers
from storage_adapters.ports import PAGE_ITEMS
from testbed.http_server import ServerProcess
from tests.orm.shops import SETTINGS

DAY, EARLIER = date(2025, 3, 1), date(2024, 3, 1)


@pytest.fixture
def numbers():
    with closing(Numbers("memory://", **SETTINGS)) as numbers:
        yield numbers


@pytest.fixture
def docs(numbers):
    return numbers.connection.documents


def issued(docs, count, series="yearly", at=DAY):
    refs = [("bill", f"{at.year}.{n}") for n in range(count)]
    return [("acme", docs.issue("acme", series, at=at, object_ref=r).value, at, r) for r in refs]


def test_rows_that_agree_and_void_or_open_numbers_are_no_difference(numbers, docs):
    rows = issued(docs, 4)
    docs.void("acme", "yearly", "2025-2", reason="deleted")
    docs.void("acme", "yearly", "2025-3", reason="kept")
    docs.reserve("acme", "yearly", at=DAY)
    saved = ("acme", docs.reserve("acme", "yearly", at=DAY).value)
    found = numbers.reconcile("yearly", [rows[0], *rows[2:], saved, ("acme", None)])
    assert (found.rows, found.count) == (4, 0)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda a, b: [a], ["'2025-2' of tenant 'acme' is committed in period 2025"]),
        (lambda a, b: [b], ["no row has it; the log has it for bill '2025.0'"]),
        (lambda a, b: [a, b, ("acme", "2025-9")], ["row 3 of tenant 'acme' has '2025-9', which"]),
        (lambda a, b: [a, b, b[:3]], ["has '2025-2', but so has bill '2025.1'"]),
        (lambda a, b: [a, b, *[("acme", "2025-9")] * 2], ["log lacks", "but so has row 3"]),
        (lambda a, b: [a, ("zeta", *b[1:])], ["gave to tenant 'acme'", "no row has it"]),
        (
            lambda a, b: [a, (*b[:2], EARLIER)],
            ["date 2024-03-01, but the log has it in period 2025"],
        ),
        (lambda a, b: [(*a[:3], b[3]), (*b[:3], a[3])], ["for bill '2025.0'", "for bill '2025.1'"]),
        (lambda a, b: [a, b, ("acme", "2025-03")], ["does not fit '{YYYY}-{0}'"]),
    ],
)
def test_each_difference_names_its_number(numbers, docs, change, said):
    found = numbers.reconcile("yearly", change(*issued(docs, 2)))
    assert found.count == len(said), found
    assert all(words in line for words, line in zip(said, found.differences, strict=True)), found


def test_a_released_number_is_one_that_the_log_lacks(numbers, docs):
    held = docs.reserve("acme", "invoice")
    docs.cancel("acme", held.id, reason="rolled back")
    assert numbers.reconcile("invoice", [("acme", "INV-1")]).count == 1
    assert numbers.reconcile("invoice", [("acme", "INV-1")], adopt=True).adopted == 1
    assert numbers.peek("acme", "invoice") == "INV-2"


def test_what_writers_do_meanwhile_raises_no_alarm(numbers, docs):
    def rows():
        docs.void("acme", "yearly", before.pop()[1], reason="deleted meanwhile")
        yield from [*before, *issued(docs, 1, at=EARLIER)]
        docs.issue("acme", "yearly", at=DAY)

    before = issued(docs, 2)
    assert numbers.reconcile("yearly", rows).differences == []


def test_adoption_continues_the_counters_and_can_be_repeated(numbers, docs):
    late = datetime(2024, 12, 31, 23, 30, tzinfo=UTC)
    rows = [("acme", f"2025-{n}", DAY, ("bill", n)) for n in range(3, 250)]
    rows += [("acme", "2024-7", late), (17, "2019-4"), ("acme", "OLD/1")]
    for options, adopted in [({"dry_run": True}, 249), ({}, 249), ({}, 0)]:
        found = numbers.reconcile("yearly", rows, adopt=True, **options)
        assert (found.adopted, found.count, "'OLD/1'" in found.differences[0]) == (adopted, 1, True)
    assert numbers.reconcile("yearly", rows, ignore_other_formats=True).count == 0
    places = [("acme", DAY), ("acme", EARLIER), (17, date(2019, 1, 1))]
    assert [numbers.peek(t, "yearly", at=at) for t, at in places] == [
        "2025-250",
        "2024-8",
        "2019-5",
    ]
    assert docs.find_by_object("acme", ("bill", 3)).value == "2025-3"


def test_an_adoption_that_is_cut_short_has_the_highest_number(numbers):
    def once(*arguments):
        adopt(*arguments)
        raise KeyboardInterrupt

    adopt, rows = reconciler.Reconciler._adopt, [("acme", f"INV-{n}") for n in range(1, 151)]
    with patch.object(reconciler.Reconciler, "_adopt", once), pytest.raises(KeyboardInterrupt):
        numbers.reconcile("invoice", rows, adopt=True)
    assert numbers.peek("acme", "invoice") == "INV-151"


def test_what_cannot_be_adopted_is_listed_and_holds_up_no_other(numbers, docs):
    rows = [("acme", value) for value in ("T/a/1", "T/b/1", "T/a/2")]
    found = numbers.reconcile("till", rows, adopt=True)
    assert (found.adopted, found.count) == (2, 1)
    assert "counter 1 is in use" in found.differences[0]
    [row] = issued(docs, 1)
    renumbered = numbers.reconcile("yearly", [("acme", "2025-5", *row[2:])], adopt=True)
    assert (renumbered.adopted, renumbered.count) == (1, 1)


def test_where_each_year_prints_the_same_numbers_the_date_tells_them_apart(numbers, docs):
    rows = [*issued(docs, 1, "short"), *issued(docs, 1, "short", EARLIER)]
    assert numbers.reconcile("short", rows).count == 0
    assert numbers.reconcile("short", [row[:2] for row in rows]).count == 0
    old = [("acme", "S-1", date(2020, 1, 1)), ("acme", "S-1", date(2021, 1, 1)), ("acme", "S-5")]
    found = numbers.reconcile("short", rows + old, adopt=True)
    assert (found.adopted, found.count, "has no date" in found.differences[0]) == (2, 1, True)


async def test_what_a_resume_gave_up_causes_no_warning(tmp_path, caplog):
    log, rows = f"sqlite:///{tmp_path}/numbers.db", [("acme", "INV-1"), ("acme", "INV-2")]

    def reconcile():
        with closing(Numbers(log, **SETTINGS)) as numbers:
            return numbers.reconcile("invoice", rows, adopt=True)

    await asyncio.to_thread(reconcile)
    async with sequencer.connect_admin(log) as admin:
        await admin.resume("restored", margin=50)
    caplog.clear()
    found = await asyncio.to_thread(reconcile)
    assert (found.adopted, found.count, caplog.text) == (0, 0, "")


def test_a_log_of_several_batches_is_read_to_its_end(numbers):
    rows = [("acme", "INV-1")]
    for _ in range(PAGE_ITEMS):
        numbers.connection.next("acme", "ticket")
    numbers.connection.documents.issue("acme", "invoice")
    assert numbers.reconcile("invoice", rows).differences == []
    assert "no row has it" in numbers.reconcile("invoice", []).differences[0]


async def test_a_sealed_log_is_not_compared(tmp_path):
    log = f"sqlite:///{tmp_path}/numbers.db"

    def reconcile():
        with closing(Numbers(log, **SETTINGS)) as numbers:
            return numbers.reconcile("invoice", [("acme", "INV-1")], adopt=True)

    await asyncio.to_thread(reconcile)
    async with sequencer.connect_admin(log) as admin:
        await admin.copy(f"sqlite:///{tmp_path}/new.db", seal=True)
    with pytest.raises(sequencer.LogSealed):
        await asyncio.to_thread(reconcile)


def test_one_tenant_can_be_compared_alone(numbers, docs):
    issued(docs, 1)
    assert numbers.reconcile("yearly", [("other", "2025-1")], tenant="zeta").count == 0


@pytest.mark.parametrize("row", ["ab", ("acme",), (None, "INV-1"), ("acme", "INV-1", "2025-01-01")])
def test_a_malformed_row_is_named_and_nothing_is_adopted(numbers, row):
    with pytest.raises(sequencer.InvalidInput, match="row 2"):
        numbers.reconcile("invoice", [("acme", "INV-1"), row], adopt=True)
    assert numbers.peek("acme", "invoice") == "INV-1"


def test_rows_and_differences_are_not_kept_in_memory(numbers):
    def peak(count):
        tracemalloc.start()
        found = numbers.reconcile("invoice", (("acme", f"INV-{n + 1}") for n in range(count)))
        assert (found.count, len(found.differences)) == (count, 1000)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(1000) * 1.5 > peak(4000)


def test_a_server_that_lacks_the_series_is_given_its_definition(tmp_path):
    with (
        ServerProcess(f"sqlite:///{tmp_path}/numbers.db") as server,
        closing(Numbers(server.url, **SETTINGS)) as numbers,
    ):
        assert numbers.peek("acme", "invoice") == "INV-1"
        assert numbers.reconcile("invoice", [("acme", "INV-4")], adopt=True).adopted == 1
        assert numbers.peek("acme", "invoice") == "INV-5"
