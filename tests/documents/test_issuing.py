"""Issuing, reservations and reclaim."""

import asyncio
from datetime import date, timedelta
from enum import Enum

import pytest

import sequencer
from sequencer.documents.arguments import issue_operation
from tests.support.faults import connect_to, failing, nothing, until
from tests.support.serving import count_events

PLAIN = {"series": {"invoice": {"format": "{000}"}}}


async def reserve(docs, count, **options):
    return [await docs.reserve("acme", "invoice", **options) for _ in range(count)]


async def counters(docs, count, **options):
    return [(await docs.issue("acme", "invoice", **options)).counter for _ in range(count)]


async def test_a_hundred_parallel_reservations_are_unique_and_in_order(deployment):
    async with deployment.connect(**PLAIN) as seq:
        docs = seq.documents
        held = await asyncio.gather(*(docs.reserve("acme", "invoice") for _ in range(100)))
    assert [each.value for each in held] == [f"{n:03d}" for n in range(1, 101)]
    assert len({each.id for each in held}) == 100


async def test_a_store_rebuilt_from_the_log_answers_the_same(deployment):
    async def answers(docs):
        return (
            await docs.peek("acme", "invoice"),
            await docs.find_by_object("acme", ("order", 7)),
            await docs.find("acme", "invoice", "002"),
            [number async for number in docs.numbers("acme", "invoice")],
            [entry async for entry in docs.audit("acme")],
            await docs.report(),
        )

    async with deployment.connect(**PLAIN) as seq:
        docs = seq.documents
        issued = await docs.issue("acme", "invoice", object_ref=("order", 7), payload={"sum": 1})
        cancelled, committed, _ = await reserve(docs, 3)
        await docs.cancel("acme", cancelled.id, reason="typo")
        await docs.commit("acme", committed.id, object_ref=("order", 8))
        await docs.reserve("other", "invoice", ttl=0.001)
        while not (await docs.reclaim()).expired:
            await asyncio.sleep(0)
        before = await answers(docs)
    assert (before[:2], issued.payload) == (("002", issued), {"sum": 1})
    async with sequencer.connect(deployment.log, "memory://", name=deployment.name) as seq:
        assert await answers(seq.documents) == before


async def test_an_object_keeps_its_number_for_good(docs, log, store, clock):
    first = await docs.issue("acme", "invoice", object_ref=("order", 17))
    clock.now += 10 * 366 * 86_400
    async with connect_to(log, store, clock=clock) as rival:
        assert await rival.documents.issue("acme", "invoice", object_ref=("order", "17")) == first
    with pytest.raises(sequencer.DocumentRefused, match="has the number 2026-0001"):
        await docs.issue("acme", "credit", object_ref=("order", 17))
    [held] = await reserve(docs, 1)
    with pytest.raises(sequencer.ReservationRefused, match="has the number 2026-0001"):
        await docs.commit("acme", held.id, object_ref=("order", 17))


async def test_a_handler_issues_inside_its_own_event_or_not_at_all(log, store):
    app = sequencer.App()

    @app.command("bill")
    async def bill(tx, payload):
        numbers = await asyncio.gather(*(tx.documents.issue("invoice") for _ in range(2)))
        await tx.insert(1 / payload)
        return list(map(str, numbers))

    async with connect_to(log, store, app, **PLAIN) as seq:
        with pytest.raises(ZeroDivisionError):
            await seq.execute("acme", "bill", 0)
        assert await seq.execute("acme", "bill", 1) == sequencer.Receipt(["001", "002"], 1, 1)


async def test_a_key_repeats_an_issue_and_a_reservation(docs):
    for call in (docs.issue, docs.reserve):
        twice = [await call("acme", "invoice", idempotency_key=call.__name__) for _ in range(2)]
        assert twice[0] == twice[1]
    assert await counters(docs, 1) == [3]


async def test_only_the_first_commit_or_its_repeat_is_accepted(docs, clock):
    committed, cancelled, overdue = await reserve(docs, 3, ttl=timedelta(seconds=30))
    assert committed.expires_at - committed.issued_at == timedelta(seconds=30)
    first = await docs.commit("acme", committed.id, object_ref=("a", 1))
    await docs.cancel("acme", str(cancelled.id), reason="typo")
    clock.now += 30
    assert await docs.commit("acme", committed.id, object_ref=("a", 1)) == first
    for tenant, held, message in [
        ("acme", committed, "binding never changes"),
        ("acme", cancelled, "was cancelled"),
        ("acme", overdue, "expired at"),
        ("other", overdue, "has no reservation"),
    ]:
        with pytest.raises(sequencer.ReservationRefused, match=message):
            await docs.commit(tenant, held.id, object_ref=("a", 2))
    with pytest.raises(sequencer.ReservationRefused):
        await docs.cancel("acme", committed.id, reason="too late")


@pytest.mark.parametrize(
    ("gaps", "expected"), [("strict_gapless", [1, 3, 5]), ("monotonic_gaps_allowed", [5, 6, 7])]
)
async def test_the_policy_decides_whether_released_numbers_come_back(docs, clock, gaps, expected):
    await docs.define("acme", "invoice", format="{YYYY}-{0}", reset="yearly", gaps=gaps)
    await reserve(docs, 1, ttl=1)
    _, third, _ = await reserve(docs, 3)
    await docs.cancel("acme", third.id, reason="typo")
    clock.now += 1
    assert await docs.reclaim() == sequencer.Reclaimed(expired=1)
    assert await counters(docs, 1, at=date(2027, 1, 1)) == [1]
    [report, _] = await docs.report("acme")
    released = [(1, 1, "expired"), (3, 3, "typo")]
    gapless = gaps == "strict_gapless"
    assert (report.reusable, report.void) == ((released, []) if gapless else ([], released))
    assert report.open == [(2, 2), (4, 4)]
    assert await counters(docs, 3) == expected
    assert (await docs.cancel("acme", third.id, reason="again")).reason == "typo"


async def test_the_context_manager_cancels_on_an_exception(docs):
    with pytest.raises(KeyError):
        async with docs.reservation("acme", "invoice") as held:
            raise KeyError
    assert (await docs.find("acme", "invoice", held.value)).reason == "KeyError was raised"


async def test_the_context_manager_leaves_a_failed_commit_to_reclaim(docs, log):
    with pytest.raises(sequencer.StorageFull):
        async with docs.reservation("acme", "invoice") as held:
            log.before_append = failing(sequencer.StorageFull("full"), times=1)
            await docs.commit("acme", held.id, object_ref=("a", 1))
    log.before_append = nothing
    assert (await docs.find("acme", "invoice", held.value)).status == "reserved"


async def test_a_chronological_series_refuses_dates_out_of_order(docs):
    await docs.define("acme", "invoice", format="{000}", chronological=True)
    await counters(docs, 1, at=date(2026, 1, 10))
    [held] = await reserve(docs, 1, at=date(2026, 1, 20))
    with pytest.raises(sequencer.DocumentRefused, match="lower number is dated 2026-01-20"):
        await counters(docs, 1, at=date(2026, 1, 19))
    await counters(docs, 1, at=date(2026, 1, 25))
    await docs.cancel("acme", held.id, reason="typo")
    for day, message in [(9, "dated 2026-01-10"), (26, "higher number is dated 2026-01-25")]:
        with pytest.raises(sequencer.DocumentRefused, match=message):
            await counters(docs, 1, at=date(2026, 1, day))
    assert await counters(docs, 2, at=date(2026, 1, 25)) == [2, 4]


@pytest.mark.parametrize("threaded", [False, True])
async def test_reclaim_asks_the_resolver_before_it_releases(docs, log, store, clock, threaded):
    app = sequencer.App()

    def resolve(reservation):
        return {1: ("order", 7), 2: None}[reservation.counter]

    async def resolve_async(reservation):
        return resolve(reservation)

    app.resolver(resolve if threaded else resolve_async)
    async with connect_to(log, store, app, clock=clock) as seq:
        await reserve(seq.documents, 3, ttl=1)
        clock.now += 1
        assert await docs.reclaim() == sequencer.Reclaimed(left_open=3)
        assert await seq.documents.reclaim() == sequencer.Reclaimed(
            expired=1, committed=1, left_open=1
        )
    assert (await docs.find_by_object("acme", ("order", 7))).counter == 1
    assert await counters(docs, 2) == [2, 4]


async def test_reclaim_reads_only_what_is_due_and_goes_by_expiry(log, store, clock):
    async with connect_to(log, store, clock=clock, cache_size=1, **PLAIN) as seq:
        for tenant in range(500):
            await seq.documents.reserve(tenant, "invoice", ttl=500 - tenant)
        clock.now += 250
        store.reads.clear()
        assert (await seq.documents.reclaim()).expired == 250
        assert not any(":7/" in key for keys in store.reads for key in keys)
        order = [e.tenant async for e in seq.documents.audit() if e.action == "reclaim"]
    assert order == [str(tenant) for tenant in range(499, 249, -1)]


async def test_a_long_lived_connection_reclaims_by_itself(caplog):
    caplog.set_level("DEBUG", "sequencer")
    async with sequencer.connect("memory://", reclaim_interval_seconds=0.01, **PLAIN) as seq:
        await reserve(seq.documents, 1, ttl=0.001)
        await until(lambda: "documents.reclaim" in caplog.text)
        assert await counters(seq.documents, 1) == [1]


async def test_numbers_below_an_import_are_never_issued_again(docs):
    free, still_open = await reserve(docs, 2)
    await docs.cancel("acme", free.id, reason="typo")
    await docs.import_counter("acme", "invoice", 10, reason="restored a backup")
    await docs.cancel("acme", still_open.id, reason="typo")
    assert await counters(docs, 1) == [11]
    [report] = await docs.report("acme", "invoice")
    assert (report.void, report.imported) == ([(1, 2, "typo")], [(3, 10, "restored a backup")])


async def test_the_audit_says_who_did_what(docs, clock):
    who = {"actor": "clerk", "trace_id": "t-1"}
    await docs.import_counter("acme", "invoice", 123, reason="moved in", **who)
    one, two, three = await reserve(docs, 3, ttl=1, **who)
    await docs.commit("acme", one.id, object_ref=("a", 1), **who)
    await docs.cancel("acme", two.id, reason="typo", **who)
    clock.now += 1
    await docs.reclaim()
    entries = [entry async for entry in docs.audit("acme", "invoice")]
    actions = ["define", "import", *["reserve"] * 3, "commit", "cancel", "reclaim"]
    assert [entry.action for entry in entries] == actions
    assert [entry.reservation_id for entry in entries[-3:]] == [one.id, two.id, three.id]
    assert {(entry.actor, entry.trace_id) for entry in entries[1:-1]} == {("clerk", "t-1")}
    assert entries[-1].time == three.expires_at
    [report] = await docs.report()
    assert (report.first, report.last, report.missing) == (124, 126, [])


@pytest.mark.parametrize("tenant", ["acme", None])
async def test_the_report_shows_what_a_damaged_log_has_lost(docs, log, tenant):
    await counters(docs, 5)
    read = log.read

    async def read_with_a_hole(*args, **options):
        async for page in read(*args, **options):
            yield [entry for entry in page if entry.offset not in (3, 4)]

    log.read = read_with_a_hole
    [report] = await docs.report(tenant)
    assert (report.committed, report.missing) == ([(1, 1), (4, 5)], [(2, 3)])
    with pytest.raises(sequencer.LogDamaged):
        [entry async for entry in docs.audit(tenant)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, id: d.issue("acme", "x" * 121), "series key"),
        (lambda d, id: d.issue("acme", "invoice", object_ref="ab"), "a type and an ID"),
        (lambda d, id: d.issue("acme", "invoice", object_ref=("x" * 81, 1)), "object type"),
        (lambda d, id: d.issue("acme", "invoice", payload="x" * 140_000), "limit is 131,072"),
        (lambda d, id: d.reserve("acme", "invoice", ttl=0), "ttl"),
        (lambda d, id: d.reserve("acme", "invoice", ttl=float("nan")), "ttl"),
        (lambda d, id: d.cancel("acme", id, reason="no"), "3 to 500"),
        (lambda d, id: d.commit("acme", "17", object_ref=("a", 1)), "no reservation ID"),
        (lambda d, id: d.close_period("acme", "invoice", "2026-03"), "like 2026"),
        (lambda d, id: d.import_counter("acme", "invoice", -1, reason="why"), "last counter"),
    ],
)
async def test_bad_input_is_named_and_uses_no_number(docs, call, message):
    [held] = await reserve(docs, 1)
    with pytest.raises(sequencer.InvalidInput, match=message):
        await call(docs, held.id)
    assert await counters(docs, 1) == [2]


def test_every_call_is_there_without_await():
    with sequencer.connect_blocking("memory://", **PLAIN) as seq:
        docs = seq.documents
        public = [{n for n in dir(side) if n[0] != "_"} for side in (docs, sequencer.Documents)]
        assert public[0] == public[1]
        with pytest.raises(KeyError), docs.reservation("acme", "invoice"):
            raise KeyError
        assert docs.issue("acme", "invoice").value == "001"
        assert [entry.action for entry in docs.audit()] == ["define", "reserve", "cancel", "issue"]


async def test_an_import_behind_the_counter_still_retires_the_numbers_up_to_it(docs, log):
    one, two, _, four, five = await reserve(docs, 5)
    for held in (one, four):
        await docs.cancel("acme", held.id, reason="typo")
    for _ in range(2):
        imported = await docs.import_counter("acme", "invoice", 3, reason="restored a backup")
        assert (imported.before, imported.after, count_events(log)) == (5, 5, 9)
    for held in (two, five):
        await docs.cancel("acme", held.id, reason="typo")
    [report] = await docs.report("acme")
    assert (report.void, report.reusable) == ([(1, 2, "typo")], [(4, 5, "typo")])
    assert (report.imported, report.missing) == ([], [])
    assert await counters(docs, 3) == [4, 5, 6]


@pytest.mark.parametrize("taken_by", [None, "issue", "reserve"])
async def test_a_repeated_block_never_gets_a_number_that_was_released(docs, taken_by):
    with pytest.raises(KeyError):
        async with docs.reservation("acme", "invoice", idempotency_key="cart"):
            raise KeyError
    if taken_by:
        assert (await getattr(docs, taken_by)("acme", "invoice")).counter == 1
    with pytest.raises(sequencer.ReservationRefused, match="use a new key"):
        async with docs.reservation("acme", "invoice", idempotency_key="cart"):
            pytest.fail("the document would be saved under a released number")


async def test_a_repeated_block_gets_its_open_or_committed_reservation_again(docs):
    first = await docs.reserve("acme", "invoice", idempotency_key="cart")
    for _ in range(2):
        async with docs.reservation("acme", "invoice", idempotency_key="cart") as held:
            assert held == first
            await docs.commit("acme", held.id, object_ref=("a", 1))


async def test_a_commit_with_a_wrong_argument_does_not_release_the_saved_number(docs):
    with pytest.raises(sequencer.InvalidInput):
        async with docs.reservation("acme", "invoice") as held:
            await docs.commit("acme", held.id, object_ref=("a", 1), payload=object())
    assert await counters(docs, 1) == [2]


@pytest.mark.parametrize(("old", "new"), [("yearly", "never"), ("never", "monthly")])
async def test_a_series_stays_chronological_when_its_reset_changes(docs, old, new):
    series = {"format": "{YY}{MM}-{0}", "chronological": True}
    await docs.define("acme", "invoice", reset=old, **series)
    await counters(docs, 1, at=date(2026, 3, 10))
    await docs.define("acme", "invoice", reset=new, **series)
    with pytest.raises(sequencer.DocumentRefused, match="lower number is dated 2026-03-10"):
        await counters(docs, 1, at=date(2026, 3, 9))
    assert await counters(docs, 1, at=date(2026, 3, 10)) == [2]


async def test_a_payload_that_could_not_be_read_back_uses_no_number(docs):
    with pytest.raises(sequencer.InvalidInput, match="Integer value out of range"):
        await docs.issue("acme", "invoice", payload=-(10**4299))
    assert await counters(docs, 1) == [1]


def test_an_issue_holds_its_arguments_as_plain_text():
    series = Enum("Series", {"INVOICE": "invoice"}, type=str).INVOICE
    operation = issue_operation(series, ["order", 17], None, None)
    assert (f"{operation.series}", operation.object_ref) == ("invoice", ("order", "17"))
    with pytest.raises(sequencer.InvalidInput, match="a type and an ID"):
        issue_operation("invoice", (), None, None)
