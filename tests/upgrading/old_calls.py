"""Calls that the releases have, for either version to make."""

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


async def trade_as_0_2_can(seq, shop):
    """After `trade`, which it resembles, but release 0.1 lacks these calls."""
    docs, refusals = seq.documents, []
    await docs.define(shop, "till", format="{branch}/{0}", maximum=1, idempotency_key="j")
    sold = await docs.issue(shop, "till", fields={"branch": "N"}, idempotency_key="k")
    void = await docs.void(shop, "till", sold.value, reason="typo", idempotency_key="l")
    for call in (
        docs.issue(shop, "till", fields={"branch": "N"}),
        docs.issue(shop, "nothing"),
        seq.execute(shop, "nothing"),
        seq.execute(shop, "place_order", expected_wlog_offset=0),
        seq.next(shop, "other", idempotency_key="b"),
    ):
        try:
            await call
        except sequencer.SequencerError as error:
            refusals.append(type(error).__name__)
    followed = [event async for batch in seq.follow(wait=False) for event in batch.events]
    return plain(
        {
            "numbers": [sold, void],
            "refusals": refusals,
            "last": await seq.last_value(shop, "ticket"),
            "followed": [event for event in followed if event.workspace == shop][:12],
        }
    )


async def trade_and_look(seq, shop, version):
    calls = (trade, look) if version == "0.1" else (trade, trade_as_0_2_can, look)
    return [await call(seq, shop) for call in calls]


async def read_back(seq, shop):
    """A client of workers cannot do this."""
    return plain([event async for event in seq.read_wlog(shop, 1, 12)])
