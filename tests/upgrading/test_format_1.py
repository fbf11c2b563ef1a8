"""What format 1 stored opens for good. The files in format_1 are never written again.

Both hold the same two partitions, made on 2026-01-15. They were spread from the log "old", which
the database still has, and partition 0 was then resumed with a margin of 2.
"""

import dataclasses
from datetime import UTC, datetime
from pathlib import Path

import pytest

import sequencer
from sequencer.processor.command import Command
from sequencer.recovery.appender import Appender, operator_event
from storage_adapters.events.event import Origin
from storage_adapters.events.notes import Restore
from tests.recovery import harm
from tests.upgrading.samples import THAT_EVENING, connected

FILES = Path(__file__).parents[1] / "format_1"
EVENTS = 34
FINDINGS = [("explained", "resumed", 7, 10)]
FIRST_RECORD = 322_685_000_131_072


async def goes_on(deployment):
    assert await harm.is_clean(deployment)
    async with connected(deployment) as seq:
        await _repeats_get_their_answers(seq)
        await _counters_go_on(seq)
        await _documents_go_on(seq.documents)
        await _reservation_is_open(seq)
    assert await harm.is_clean(deployment)


async def _repeats_get_their_answers(seq):
    first = await seq.execute("acme", "place_order", {"sku": "A1"}, idempotency_key="cart-1")
    assert (first.result, first.plog_offset) == ({"order": 1000}, 1)
    unflushed = await seq.execute("acme", "place_order", idempotency_key="cart-3")
    assert (unflushed.result, unflushed.plog_offset) == ({"order": 1004}, 27)
    assert await seq.next("acme", "ticket", idempotency_key="lost") == 1
    with pytest.raises(sequencer.SequencerError, match="delivered before"):
        await seq._transport.send(
            Command("acme", "place_order", b"null", origin=Origin(7, 0)), None
        )


async def _counters_go_on(seq):
    order = await seq.execute("acme", "place_order")
    assert (order.result, order.plog_offset, order.wlog_offset) == ({"order": 1005}, 28, 27)
    assert await seq.next("acme", "ticket") == 4
    assert await seq.next("müller", "ticket") == 4
    assert await seq.last_value("acme", "seat") == 4
    assert await seq.read_record("acme", FIRST_RECORD) == 7
    assert (await seq.execute("acme", "insert", {"data": 1})).result == FIRST_RECORD + 3
    assert [event.wlog_offset async for event in seq.read_wlog("müller")] == list(range(1, 9))
    [event] = [event async for event in seq.read_wlog("acme", 1, 1)]
    assert (event.actor, event.trace_id, event.payload) == ("till-1", "t-1", {"sku": "A1"})


async def _documents_go_on(docs):
    issued = [(await docs.issue("acme", "invoice")).value for _ in range(3)]
    assert issued == ["INV-2026-0003", "INV-2026-0004", "INV-2026-0006"]
    assert (await docs.find("acme", "invoice", "INV-2026-0001")).payload == {"sum": 12.5}
    assert (await docs.find_by_object("acme", ("invoice", 2))).value == "INV-2026-0002"
    assert (await docs.find_by_object("acme", ("credit", 1))).value == "CN-001"
    assert (await docs.issue("acme", "credit")).value == "CN-004"
    assert (await docs.issue("müller", "delivery")).value == "D-2025-002"
    assert (
        await docs.next_sequence("quote", "müller", prefix="Q", pad_width=3, include_year=False)
        == "Q-002"
    )
    with pytest.raises(sequencer.DocumentRefused, match="closed"):
        await docs.issue("acme", "invoice", at=datetime(2025, 6, 1, tzinfo=UTC))


async def _reservation_is_open(seq):
    [event] = [event async for event in seq.read_wlog("acme", 21, 21)]
    held = event.documents[0]["reservation"]
    committed = await seq.documents.commit("acme", held, object_ref=("invoice", 5))
    assert committed.value == "INV-2026-0005"


async def test_the_stored_checkpoints_lag_by_one_event(database):
    async with harm.admin_of(database) as admin:
        assert [(each.head, each.lag) for each in await admin.status()] == [(27, 1), (7, 1)]


async def test_the_stored_reservation_expires(database):
    async with connected(database, THAT_EVENING + 86_400) as seq:
        await seq.documents.reclaim()
        issued = [(await seq.documents.issue("acme", "invoice")).counter for _ in range(4)]
    assert issued == [3, 4, 5, 6]


async def test_the_sealed_log_stays_sealed(database):
    old = dataclasses.replace(database, name="old")
    assert await harm.is_clean(old)
    with pytest.raises(sequencer.LogSealed, match="named sequencer"):
        await harm.tickets(old)


async def test_values_restored_in_a_newer_store_format_are_refused(database):
    async with harm.storage_of(database) as (log, _):
        appender = Appender(log, 0, await log.head(0), 1)
        await appender.link(operator_event(Restore(store_format=2)))
        await appender.flush()
    with pytest.raises(sequencer.NewerFormat, match="event 28 has format version 2"):
        await harm.tickets(database)


@pytest.mark.parametrize("field", ["export_format", "format"])
async def test_a_newer_export_or_event_in_it_is_refused(embedded, tmp_path, field):
    text = (FILES / "export.jsonl").read_text("utf-8").replace(f'"{field}":1', f'"{field}":9')
    (tmp_path / "newer.jsonl").write_text(text, "utf-8")
    async with harm.admin_of(embedded) as admin:
        with pytest.raises(sequencer.NewerFormat, match="version 9"):
            await admin.import_log(tmp_path / "newer.jsonl")
    assert not (tmp_path / "numbers.db").exists()
