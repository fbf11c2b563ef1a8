"""A small firm's numbers, with every state that the pages show."""

import asyncio
from datetime import date

LONG_REASON = (
    "Issued to the wrong legal entity; replaced after the call with their accounts payable"
)


async def issue(seq, tenant, series, count, **more):
    for done in range(0, count, 500):
        calls = (seq.documents.issue(tenant, series, **more) for _ in range(min(500, count - done)))
        await asyncio.gather(*calls)


async def keep_books(seq):
    documents = seq.documents
    await documents.define("acme", "invoice", format="INV-{YYYY}-{0000}", reset="yearly")
    await documents.define(
        "acme", "credit note", format="CN-{000}", maximum=500, gaps="monotonic_gaps_allowed"
    )
    await issue(seq, "acme", "invoice", 120, at=date(2024, 6, 1))
    await documents.issue(
        "acme", "invoice", at=date(2025, 1, 2), object_ref=("order", "17"), actor="billing"
    )
    await issue(seq, "acme", "invoice", 39, at=date(2025, 1, 3))
    await documents.void("acme", "invoice", "INV-2024-0100", reason="wrong customer")
    held = [await documents.reserve("acme", "invoice", at=date(2025, 1, 4)) for _ in range(4)]
    await documents.cancel("acme", held[0].id, reason="payment failed")
    await issue(seq, "acme", "credit note", 8)
    await documents.cancel(
        "acme", (await documents.reserve("acme", "credit note")).id, reason="entered twice"
    )
    await documents.define("globex", "receipt", format="R{0}")


async def keep_long_books(seq):
    """Values as long as those of a real firm."""
    documents, series, at = seq.documents, "ausgangsrechnung", date(2026, 3, 2)
    await documents.define("nordwind", series, format="RE-{YYYY}-{00000}", reset="yearly")
    await documents.define("nordwind", "delivery-note", format="LS/HAM-01/{YYYY}/{000000}")
    for n in range(14):
        actor = ("anna", "buchhaltung@nordwind.example")[n % 2]
        ref = ("billing.invoice", 261 + n)
        await documents.issue("nordwind", series, at=at, object_ref=ref, actor=actor)
    ref = ("warehouse.shipment", 1048576)
    await documents.issue("nordwind", "delivery-note", at=at, object_ref=ref, actor="celery-worker")
    await documents.void("nordwind", series, "RE-2026-00012", reason=LONG_REASON, actor="anna")
