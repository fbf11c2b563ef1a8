"""Void numbers, and the times at which numbers were committed and cancelled."""

from datetime import UTC, date, datetime, timedelta

import pytest

import sequencer

ORDER = ("order", 17)
NOON = datetime(2026, 3, 15, 12, tzinfo=UTC)


async def test_a_void_number_stays_void_and_its_object_gets_a_new_one(docs):
    for ref in (None, ORDER, None):
        await docs.issue("acme", "invoice", object_ref=ref)
    void = await docs.void("acme", "invoice", "2026-0002", reason="wrong customer", actor="ann")
    assert (void.status, void.reason, void.object_ref) == (
        "void",
        "wrong customer",
        ("order", "17"),
    )
    assert await docs.find_by_object("acme", ORDER) is None
    assert (await docs.issue("acme", "invoice", object_ref=ORDER)).value == "2026-0004"
    assert await docs.void("acme", "invoice", "2026-0002", reason="again") == void
    assert (await docs.find_by_object("acme", ORDER)).value == "2026-0004"
    assert await docs.find("acme", "invoice", "2026-0002") == void
    [report] = await docs.report("acme")
    assert (report.committed, report.void) == ([(1, 1), (3, 4)], [(2, 2, "wrong customer")])
    trail = [(e.action, e.value, e.detail) async for e in docs.audit("acme") if e.object_ref]
    assert trail == [
        ("issue", "2026-0002", None),
        ("void", "2026-0002", "wrong customer"),
        ("issue", "2026-0004", None),
    ]


@pytest.mark.parametrize(("form", "reset"), [("A{0}", "never"), ("{YY}-{0}", "yearly")])
async def test_a_void_number_no_longer_holds_up_a_chronological_series(docs, form, reset):
    await docs.define("acme", "s", format=form, reset=reset, chronological=True)
    first = await docs.issue("acme", "s", at=date(2026, 3, 10))
    for day in (date(2026, 12, 31), date(2062, 3, 15)):
        await docs.void("acme", "s", (await docs.issue("acme", "s", at=day)).value, reason="typo")
    assert await docs.get_current_sequence("s", "acme") == first.value
    with pytest.raises(sequencer.DocumentRefused, match="dated 2026-03-10"):
        await docs.issue("acme", "s", at=date(2026, 3, 9))
    assert (await docs.issue("acme", "s")).counter == (4 if reset == "never" else 3)


async def test_a_released_number_that_is_made_void_is_not_issued_again(docs, clock):
    held = await docs.reserve("acme", "invoice")
    with pytest.raises(sequencer.DocumentRefused, match="cancel that first"):
        await docs.void("acme", "invoice", held.value, reason="lost")
    clock.now += 1000
    await docs.reclaim()
    await docs.void("acme", "invoice", held.value, reason="lost")
    with pytest.raises(sequencer.ReservationRefused, match="is void"):
        await docs.commit("acme", held.id, object_ref=ORDER, late=True)
    assert await docs.peek("acme", "invoice") == "2026-0002"
    [report] = await docs.report("acme")
    assert (report.reusable, report.void) == ([], [(1, 1, "lost")])


async def test_no_reservation_brings_a_void_number_back(docs, clock):
    expired = await docs.reserve("acme", "invoice")
    clock.now += 1000
    await docs.reclaim()
    held = await docs.reserve("acme", "invoice")
    await docs.commit("acme", held.id, object_ref=ORDER)
    await docs.void("acme", "invoice", held.value, reason="wrong customer")
    for each in (held, expired):
        with pytest.raises(sequencer.ReservationRefused, match="is void"):
            await docs.commit("acme", each.id, object_ref=ORDER, late=True)
    assert (await docs.cancel("acme", held.id, reason="too late")).status == "void"
    assert await docs.peek("acme", "invoice") == "2026-0002"


async def test_a_change_of_reset_passes_over_a_void_number(docs):
    await docs.issue("acme", "invoice")
    await docs.void("acme", "invoice", "2026-0001", reason="a test")
    await docs.define(
        "acme", "invoice", format="{YYYY}-{0000}", reset="daily", unique_within="period"
    )
    assert await docs.peek("acme", "invoice") == "2026-0002"


async def test_void_needs_a_reason_a_known_number_and_maybe_its_period(docs):
    await docs.define("acme", "s", format="{0}", reset="yearly", unique_within="period")
    for year in (2025, 2026):
        await docs.issue("acme", "s", at=date(year, 1, 1))
    with pytest.raises(sequencer.InvalidInput, match="reason"):
        await docs.void("acme", "s", "1", reason="", period=2025)
    with pytest.raises(sequencer.DocumentRefused, match="no number '2'"):
        await docs.void("acme", "s", "2", reason="typo", period=2025)
    with pytest.raises(sequencer.InvalidInput, match="each period"):
        await docs.void("acme", "s", "1", reason="typo")
    await docs.void("acme", "s", "1", reason="typo", period=2025)
    found = [(await docs.find("acme", "s", "1", year)).status for year in (2025, 2026)]
    assert found == ["void", "committed"]


@pytest.mark.parametrize(("form", "stored"), [("A{0}", False), ("A {0}", True)])
async def test_results_say_when_a_number_was_committed_or_cancelled(docs, clock, form, stored):
    await docs.define("acme", "s", format=form)
    issued = await docs.issue("acme", "s")
    kept, dropped = [await docs.reserve("acme", "s") for _ in range(2)]
    assert (issued.committed_at, issued.cancelled_at, kept.committed_at) == (NOON, None, None)
    clock.now += 60
    later = NOON + timedelta(minutes=1)
    committed = await docs.commit("acme", kept.id, object_ref=ORDER)
    cancelled = await docs.cancel("acme", dropped.id, reason="typo")
    void = await docs.void("acme", "s", issued.value, reason="typo")
    times = [(each.committed_at, each.cancelled_at) for each in (committed, cancelled, void)]
    assert times == [(later, None), (None, later), (NOON, later)]
    found = [number async for number in docs.numbers("acme", "s")]
    assert found == [void, committed, cancelled]
    assert [found[1].committed_at, found[2].cancelled_at] == [later if stored else None] * 2


async def test_a_reclaim_has_a_trace_id(docs, clock):
    held = await docs.reserve("acme", "invoice")
    clock.now += 1000
    await docs.reclaim()
    entry = [entry async for entry in docs.audit("acme")][-1]
    assert (entry.action, entry.trace_id) == ("reclaim", held.id.hex)
