"""Calls that every release has, for either version to make."""

from datetime import date

import msgspec

import sequencer

DAY = date(2026, 3, 1)
app = sequencer.App({"shop": {"order": 1000}})


@app.command("place_order", kind="shop")
async def place_order(tx, payload):
    return {"order": await tx.next("order"), "record": await tx.insert(payload)}


def plain(value):
    return msgspec.json.decode(msgspec.json.encode(value))


async def trade(seq, shop):
    """Leaves every kind of state. A second run gets the same answers, and changes nothing."""
    docs = seq.documents
    order = await seq.execute(shop, "place_order", {"sku": "Ä1"}, idempotency_key="a", actor="ann")
    ticket = await seq.next(shop, "ticket", idempotency_key="b")
    await docs.define(shop, "inv", format="I-{YYYY}-{000}", reset="yearly", idempotency_key="c")
    moved = await docs.import_counter(
        shop, "inv", 7, reason="old", period=2026, idempotency_key="d"
    )
    first = await docs.issue(shop, "inv", object_ref=("o", 1), at=DAY, payload={"sum": 1.5})
    saved, dropped, held = [
        await docs.reserve(shop, "inv", at=DAY, ttl=3600, idempotency_key=key) for key in "efg"
    ]
    for _ in range(2):  # Only the first answer has `committed_at`, which format 1 does not store.
        second = await docs.commit(shop, saved.id, object_ref=("o", 2))
    await docs.cancel(shop, dropped.id, reason="typo")
    await docs.close_period(shop, "inv", 2025, idempotency_key="h")
    quote = await docs.next_sequence("quote", shop, include_year=False, idempotency_key="i")
    return plain([order, ticket, moved, first, second, quote, held])


async def look(seq, shop):
    docs = seq.documents
    return plain(
        [
            await docs.peek(shop, "inv", at=DAY),
            await docs.get_current_sequence("quote", shop),
            await docs.find(shop, "inv", "I-2026-008"),
            await docs.find_by_object(shop, ("o", 2)),
            [each async for each in docs.numbers(shop, "inv", 2026)],
            [each async for each in docs.audit(shop)],
            await docs.report(shop),
            await docs.reclaim(),
        ]
    )
