"""What users do every day, on every backend, embedded and through a server."""

import asyncio

import pytest

import sequencer
from sequencer import Receipt
from tests.support.shop import app

FIRST_RECORD = 322685000131072


@pytest.fixture
def deployment(deployment, reach, monkeypatch):
    connect = deployment.connect
    monkeypatch.setattr(deployment, "connect", lambda **settings: reach(connect(**settings)))
    return deployment


async def test_numbers_continue_after_a_restart(deployment):
    async with deployment.connect(app=app) as seq:
        assert await seq.execute("acme", "place_order") == Receipt({"order": 1000}, 1, 1)
        assert await seq.next("acme", "ticket") == 1
    async with deployment.connect(app=app) as seq:
        assert await seq.execute("other", "place_order") == Receipt({"order": 1000}, 3, 1)
        assert [await seq.next("acme", name) for name in ("ticket", "order")] == [2, 1001]
        assert await seq.last_value("acme", "order") == 1001
        assert await seq.last_value("acme", "unused") is None


async def test_many_callers_on_many_partitions_get_every_number_once(deployment):
    async with deployment.connect(partitions=3, cache_size=1) as seq:
        numbers = await asyncio.gather(*(seq.next(n % 10, "ticket") for n in range(600)))
    assert numbers == [n // 10 + 1 for n in range(600)]


async def test_a_range_is_taken_whole_or_not_at_all(deployment):
    async with deployment.connect(app=app) as seq:
        take = lambda count: seq.execute("acme", "take", {"sequence": "seat", "count": count})  # noqa: E731
        assert (await take(2)).result == [1, 2]
        with pytest.raises(sequencer.SequenceExhausted, match="1 left, 2 asked for"):
            await take(2)
        assert (await take(1)).result == [3]


async def test_records_are_inserted_updated_and_read(deployment):
    async with deployment.connect(app=app) as seq:
        assert (await seq.execute("acme", "insert", {"data": 5})).result == FIRST_RECORD
        change = {"id": FIRST_RECORD, "amount": 2}
        receipts = await asyncio.gather(*(seq.execute("acme", "add", change) for _ in range(3)))
        assert [receipt.result for receipt in receipts] == [7, 9, 11]
        with pytest.raises(sequencer.RecordNotFound):
            await seq.execute("other", "add", change)
    async with deployment.connect() as seq:
        assert await seq.read_record("acme", FIRST_RECORD) == 11
        assert await seq.read_record("other", FIRST_RECORD) is None


async def test_an_own_record_id_cannot_run_ahead_of_its_sequence(embedded):
    async with embedded.connect(app=app) as seq:
        assert (await seq.execute("acme", "insert", {"data": 1, "id": 65536})).result == 65536
        with pytest.raises(sequencer.InvalidInput, match="has not given it yet"):
            await seq.execute("acme", "insert", {"data": 1, "id": FIRST_RECORD})
        assert (await seq.execute("acme", "insert", {"data": 1})).result == FIRST_RECORD


@pytest.mark.parametrize("indexed", [True, False])
async def test_the_wlog_holds_one_workspaces_events_in_order(deployment, indexed):
    async with deployment.connect(app=app, wlog_index=indexed) as seq:
        await asyncio.gather(*(seq.execute(int(n % 70 == 0), "echo", n) for n in range(700)))
        events = [event async for event in seq.read_wlog(1, first=2, last=4)]
        found = [(event.wlog_offset, event.plog_offset, event.payload) for event in events]
        assert found == [(2, 71, 70), (3, 141, 140), (4, 211, 210)]
        assert [event.wlog_offset async for event in seq.read_wlog(0)] == list(range(1, 691))
        assert [event async for event in seq.read_wlog("nobody")] == []


async def test_a_key_returns_the_first_receipt_to_anyone_at_any_time(deployment):
    def order(seq, payload, workspace="acme"):
        return seq.execute(workspace, "place_order", payload, idempotency_key="cart-17")

    async with deployment.connect(app=app) as seq, deployment.connect(app=app) as rival:
        await rival.next("warm", "up")
        first, twin = await asyncio.gather(*(order(seq, {"a": 1, "b": 2}) for _ in range(2)))
        assert first == twin == await order(rival, {"b": 2, "a": 1})
        assert (await order(seq, None, "other")).plog_offset == 3
    async with deployment.connect(app=app) as seq:
        assert await order(seq, {"a": 1, "b": 2}) == first
        with pytest.raises(sequencer.IdempotencyConflict, match="cart-17"):
            await order(seq, {"a": 2})
        assert await seq.last_value("acme", "order") == 1000


async def test_two_live_writers_share_one_sequence(deployment):
    async with deployment.connect() as one, deployment.connect() as two:

        async def take(seq):
            return [await seq.next("acme", "ticket") for _ in range(15)]

        taken = await asyncio.gather(*(take(seq) for seq in (one, two) * 4))
        assert sorted(number for numbers in taken for number in numbers) == list(range(1, 121))
        assert await one.last_value("acme", "ticket") == await two.last_value("acme", "ticket")


async def test_applications_with_different_names_do_not_meet(deployment):
    async with deployment.connect() as one, deployment.connect(name=f"{deployment.name}.2") as two:
        assert [await seq.next("acme", "ticket") for seq in (one, one, two)] == [1, 2, 1]


async def test_no_characters_make_two_keys_collide(deployment):
    pairs = [
        ("a/b", "c"),
        ("a", "b/c"),
        ("1:a/", "b"),
        ("a\x00", "b"),
        ("a", "\x00b"),
        ("{a}", "'"),
    ]
    for expected in (1, 2):
        async with deployment.connect() as seq:
            for workspace, name in pairs:
                assert await seq.next(workspace, name) == expected
                assert await seq.next(workspace, "keyed", idempotency_key=name) <= 2
    async with deployment.connect() as seq:
        assert await seq.last_value("a", "keyed") == 2


@pytest.mark.servers
@pytest.mark.parametrize(
    "mix", [("sqlite", "redis"), ("postgres", "redis"), ("kafka", "postgres"), ("kafka", "sqlite")]
)
async def test_any_log_works_with_any_store(url_of, name, mix):
    for expected in (1, 2):
        async with sequencer.connect(*map(url_of, mix), name=name, partitions=2) as seq:
            assert await seq.next("acme", "ticket") == expected
