"""Followers get each number that is committed or made void, however it was issued."""

from datetime import date

import pytest

import sequencer
from sequencer.documents.followed import warn_of_missed_numbers
from tests.orm.shops import inside
from tests.support.faults import connect_to

DAY = date(2024, 3, 1)
SERIES = {"invoice": {"format": "INV-{0}"}}


async def followed(seq, **options):
    batches = seq.follow(wait=False, **options)
    return [number async for batch in batches for number in sequencer.document_numbers(batch)]


def shop_app():
    app = sequencer.App()
    app.resolver(lambda reservation: ("invoice", "found"))

    @app.command("sell")
    async def sell(tx, payload):
        for line in ("a", "b"):
            await tx.documents.issue("invoice", object_ref=("invoice", line))

    return app


async def test_every_way_to_a_number_is_followed(log, store, reach, tmp_path):
    now = [1_750_000_000.0]
    connecting = connect_to(log, store, shop_app(), lambda: now[0], series=SERIES)
    async with reach(connecting) as seq:
        docs = seq.documents
        for _ in range(2):
            first = await docs.issue("acme", "invoice", object_ref=("invoice", 1), at=DAY)
        held = await docs.reserve("acme", "invoice")
        now[0] += 1
        second = await docs.commit("acme", held.id, object_ref=("invoice", 2), payload={"n": 1})
        await docs.reserve("acme", "invoice", ttl=1)
        now[0] += 2
        await docs.reclaim()
        await seq.execute("acme", "sell")
        await docs.cancel("acme", (await docs.reserve("acme", "invoice")).id, reason="a typo")
        file = tmp_path / "past.csv"
        file.write_text("tenant,series,number,date,object\nacme,invoice,INV-9,2024-03-01,old:9\n")
        await docs.import_file(file)
        await docs.next_sequence("quote", "acme", include_year=False)
        await docs.void("acme", "invoice", "INV-1", reason="sent twice")
        numbers = await followed(seq, batch_size=3)
        assert [(each.value, each.status, each.object_ref) for each in numbers] == [
            ("INV-1", "committed", ("invoice", "1")),
            ("INV-2", "committed", ("invoice", "2")),
            ("INV-3", "committed", ("invoice", "found")),
            ("INV-4", "committed", ("invoice", "a")),
            ("INV-5", "committed", ("invoice", "b")),
            ("INV-9", "committed", ("old", "9")),
            ("quote-000001", "committed", None),
            ("INV-1", "void", ("invoice", "1")),
        ]
        assert numbers[:2] == [first, second]
        assert numbers[1].committed_at == second.committed_at != second.issued_at
        assert numbers[1:] == [await docs.find("acme", n.series, n.value) for n in numbers[1:]]
        events = [event async for event in seq.read_wlog("acme")]
        assert [n for event in events for n in sequencer.document_numbers(event)] == numbers
    with pytest.raises(sequencer.InvalidInput, match="Batch"):
        sequencer.document_numbers(events)


@pytest.mark.parametrize("new_database", ["sqlite"], indirect=True)
@inside("django", "sqlalchemy")
def test_a_projector_gets_the_numbers_of_transactions_that_commit(shop):
    @shop.projector()
    def seen(batch, transaction):
        for number in sequencer.document_numbers(batch):
            if number.tenant == shop.tenant:
                shop.write(transaction, f"{number.value} {number.status} {number.object_ref[1]}")

    with shop.rolled_back():
        shop.issue(object_ref=("sale", 1))
    with shop.atomic():
        shop.issue(object_ref=("sale", 2))
    shop.documents.void(shop.tenant, "invoice", "INV-1", reason="a typo")
    seen.catch_up(shop.issuer.connection)
    assert sorted(shop.saved("default")) == ["INV-1 committed 2", "INV-1 void 2"]


@pytest.mark.parametrize(
    ("commands", "warns"),
    [
        (["documents.issue", "documents.commit"], True),
        (["documents.reserve_claimed"], True),
        (["documents.void"], False),
        (["next", "sell"], False),
        (None, False),
    ],
)
async def test_commands_that_will_miss_numbers_are_warned_of_once(commands, warns, caplog):
    warn_of_missed_numbers.cache_clear()
    sequencer.Projector("invoices", print, None, commands, 10)
    async with sequencer.connect("memory://") as seq:
        for _ in range(2):
            await followed(seq, commands=commands)
    assert [text.partition(" will miss")[0] for text in caplog.messages] == warns * [
        "projector 'invoices'",
        "a follower",
    ]
    assert all("documents.settle_claims" in text for text in caplog.messages)
