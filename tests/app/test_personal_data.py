"""`log_payload=False` leaves nothing of a payload in the log or the store."""

import pytest

import sequencer
from tests.app.crm import app, register
from tests.recovery import harm
from tests.support.serving import serve

ANN, BOB = {"email": "ann@example.com"}, {"email": "bob@example.com"}


async def test_neither_the_payload_nor_a_digest_of_it_is_kept(embedded):
    async with embedded.connect(app=app) as seq:
        first = await seq.execute("a", "register", ANN, idempotency_key="k")
        await seq.execute("b", "register", BOB, idempotency_key="k")
        assert [event.payload async for event in seq.read_wlog("a")] == [None]
    stored = await harm.contents(embedded)
    assert stored["k1:a/k"].split(b",")[0] == stored["k1:b/k"].split(b",")[0]
    async with harm.storage_of(embedded) as (log, _):
        events = [entry.data async for page in log.read(0, 1) for entry in page]
    assert b"example.com" not in b"".join([*events, *stored.values()])

    await harm.lose_store(embedded)
    async with embedded.connect(app=app) as seq:
        assert await seq.execute("a", "register", ANN, idempotency_key="k") == first
        with pytest.raises(sequencer.IdempotencyConflict):
            await seq.execute("a", "edit", [], idempotency_key="k")
    assert await harm.is_clean(embedded)


@pytest.mark.parametrize("before", [True, False])
async def test_a_receipt_outlasts_a_change_of_the_option(embedded, before):
    receipts = []
    for log_payload in (before, not before):
        changed = sequencer.App()
        changed.command("register", log_payload=log_payload)(register)
        async with embedded.connect(app=changed) as seq:
            receipts.append(await seq.execute("a", "register", ANN, idempotency_key="k"))
    assert receipts[0] == receipts[1]


async def test_a_server_that_would_log_the_payload_is_refused(log, store):
    careless = sequencer.App()
    careless.command("register")(register)
    async with serve(log, store, careless) as url:
        with pytest.raises(sequencer.InvalidInput, match="`log_payload=False` for 'register'"):
            await sequencer.connect(url, app=app)
