"""After a fault, an answer or an error claims nothing that a failover could make untrue."""

import asyncio
import contextlib
import dataclasses
from decimal import Decimal

import pytest

import sequencer
from tests.recovery import harm
from tests.support.faults import Gate, HookedStore, connect_to, failing, nothing, until
from tests.support.shop import app

SERIES = {"invoice": {"format": "INV-{0000}"}}


def keyed(seq, key="k"):
    return asyncio.create_task(seq.next("acme", "ticket", idempotency_key=key))


@pytest.mark.parametrize("second_comes", ["in the group", "behind it", "to a full queue"])
async def test_a_key_in_a_stalled_append_is_never_busy(log, store, second_comes):
    log.before_append = gate = Gate()
    limit = 1 if second_comes == "to a full queue" else 10
    async with connect_to(log, store, timeout_seconds=0.2, max_queued_commands=limit) as seq:
        first = keyed(seq)
        if second_comes != "in the group":
            await gate.reached.wait()
        second = keyed(seq)
        await gate.reached.wait()
        outcomes = await asyncio.gather(first, second, keyed(seq, "other"), return_exceptions=True)
        unknown = sequencer.OutcomeUnknown
        assert list(map(type, outcomes)) == [unknown, unknown, sequencer.Busy]
        gate.opened.set()
        assert await keyed(seq) == 1


async def test_a_key_stays_in_doubt_after_its_append_is_given_up(log, store):
    async def drop_then_refuse():
        log.before_append = failing(sequencer.StorageFull("full"))
        store.before_read = failing(sequencer.StoreDamaged("damaged"))
        raise sequencer.OutcomeUnknown("dropped")

    log.after_append = drop_then_refuse
    async with connect_to(log, store) as seq:
        for _ in range(2):
            with pytest.raises(sequencer.OutcomeUnknown):
                await keyed(seq)


@pytest.fixture
async def unreplicated(log):
    """The log shows one keyed event, which no standby has."""
    async with connect_to(log, HookedStore()) as seq:
        await keyed(seq)
    log.before_vouching = failing(sequencer.Unavailable("no standby"))


async def test_what_is_only_visible_is_neither_told_nor_flushed(log, store, unreplicated):
    async with connect_to(log, store, timeout_seconds=0.2) as seq:
        with pytest.raises(sequencer.Busy, match="no standby"):
            await seq.last_value("acme", "ticket")
        with pytest.raises(sequencer.OutcomeUnknown, match="no standby"):
            await keyed(seq)
        with pytest.raises(sequencer.Unavailable, match="no standby"):
            await seq.documents.report()
        with pytest.raises(sequencer.Unavailable, match="no standby"):
            await anext(seq.documents.audit())
        assert store.flushes == []
        log.before_vouching = nothing
        assert await keyed(seq) == 1
        await until(lambda: store.offset == 2)


async def test_work_goes_on_after_a_failover_drops_what_nobody_was_told(log, store, unreplicated):
    async with connect_to(log, store) as seq:
        reading = asyncio.create_task(seq.last_value("acme", "ticket"))
        await until(lambda: log.before_vouching.fired)
        log.entries[0].clear()
        log.before_vouching = nothing
        assert await reading is None
        assert await seq.next("acme", "ticket") == 1


async def test_a_won_append_needs_no_vouching(log, store, unreplicated):
    async with connect_to(log, store, flush_interval_seconds=60) as seq:
        assert await seq.next("acme", "ticket") == 2
        assert await seq.last_value("acme", "ticket") == 2
    assert (store.offset, log.before_vouching.fired) == (3, 0)


@pytest.mark.parametrize(
    ("command", "spellings"),
    [
        ("next", [{"sequence": "a"}, {"kind": None, "sequence": "a"}]),
        ("documents.issue", [{"series": "invoice", "at": None}, {"series": "invoice"}]),
        ("documents.reserve", [{"series": "invoice", "ttl": 300}, {"series": "invoice"}]),
        ("documents.reserve", [{"series": "invoice", "ttl": ttl} for ttl in (60, 60.0)]),
        (
            "documents.define",
            [
                {"series": "a", "definition": {"format": "A{0}", **more}}
                for more in ({}, {"first": 1})
            ],
        ),
    ],
)
async def test_a_spelt_out_default_is_the_same_command(log, store, command, spellings):
    async with connect_to(log, store, series=SERIES) as seq:
        receipts = [await seq.execute("acme", command, s, idempotency_key="k") for s in spellings]
    assert receipts[0] == receipts[1]


async def test_the_receipts_of_the_release_match_however_they_were_spelt(embedded, release):
    done = release.run(
        f"""import sequencer
async with sequencer.connect(**sequencer.load_settings(), series={SERIES}) as seq:
    await seq.documents.reserve("acme", "invoice", ttl=300, idempotency_key="spelt")
    await seq.documents.reserve("acme", "invoice", idempotency_key="plain")
    payload = dict(series="invoice", ttl=300, at=None)
    await seq.execute("acme", "documents.reserve", payload, idempotency_key="raw")""",
        embedded.env,
    )
    assert done.returncode == 0, done.stderr
    async with embedded.connect(series=SERIES) as seq:
        for counter, key in enumerate(["spelt", "plain", "raw"], 1):
            for ttl in ({}, {"ttl": 300}):
                held = await seq.documents.reserve("acme", "invoice", idempotency_key=key, **ttl)
                assert held.counter == counter
            with pytest.raises(sequencer.IdempotencyConflict):
                await seq.documents.reserve("acme", "invoice", idempotency_key=key, ttl=301)


async def first_of(items):
    async with contextlib.aclosing(items):
        return await anext(items)


READS = {
    "last_value": lambda seq: seq.last_value("acme", "ticket"),
    "read_record": lambda seq: seq.read_record("acme", 7),
    "read_wlog": lambda seq: first_of(seq.read_wlog("acme")),
    "peek": lambda seq: seq.documents.peek("acme", "invoice"),
    "find": lambda seq: seq.documents.find("acme", "invoice", "INV-0001"),
    "issue again": lambda seq: seq.documents.issue("acme", "invoice", object_ref=("order", 1)),
    "a refusal": lambda seq: seq.documents.issue("acme", "defined on the copy"),
    "report": lambda seq: seq.documents.report(),
    "audit": lambda seq: first_of(seq.documents.audit("acme")),
}


async def test_a_sealed_log_answers_only_with_its_receipts(embedded):
    async with embedded.connect(app=app, series=SERIES) as live:
        await keyed(live)
        await READS["issue again"](live)
        async with harm.admin_of(embedded) as admin:
            await admin.copy(embedded.log, to_name="moved", seal=True)
        async with embedded.connect(series=SERIES) as fresh:
            for seq in (live, fresh):
                for read in READS.values():
                    with pytest.raises(sequencer.LogSealed, match="under the name moved"):
                        await read(seq)
                assert await keyed(seq) == 1
    assert await harm.is_clean(embedded)
    assert await harm.tickets(dataclasses.replace(embedded, name="moved")) == 2


@pytest.mark.parametrize(
    "value",
    [*map(Decimal, ["NaN", "sNaN", "-Infinity"]), {float("nan"): 1}, {float("-inf"): 1}],
    ids=str,
)
async def test_no_kind_of_number_may_be_nan_or_infinite(log, store, value):
    async with connect_to(log, store, app) as seq:
        with pytest.raises(sequencer.InvalidInput, match="JSON cannot represent"):
            await seq.execute("acme", "insert", {"data": [value]})
        await seq.execute("acme", "insert", {"data": ["NaN", Decimal("1.5")], "id": 7})
        assert await seq.read_record("acme", 7) == ["NaN", "1.5"]
