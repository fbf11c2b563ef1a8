"""What format 2 stored opens for good. The files in format_2 are never written again.

The database was imported from the export. Tenant acme used every feature of format 2 on 2026-01-15.
Its partition then lost a deletion and a ticket, and was resumed. Müller's is still at format 1.
reports.sqlite has the row of a projector that has passed all of these events.
"""

import shutil
from datetime import date
from pathlib import Path
from uuid import UUID

import pytest
from sqlalchemy import NullPool, create_engine

import sequencer
from sequencer.sqlalchemy import projector
from storage_adapters.events.event import Entry, digest_of
from tests.recovery import harm
from tests.upgrading.samples import THAT_EVENING, connected

FILES = Path(__file__).parents[1] / "format_2"
EVENTS = 43
FINDINGS = [("explained", "resumed", 30, 31)]
OPEN_CLAIM = str(UUID(int=5))
END = (
    "v1/2/0:42:d9ba44da40b0958dfa0804bbb7ee05a4b391e9061dbe2e1b212a6617362b6686/"
    "1:1:074d4ae9fba100327b99744c5462b574a253fa24fa338d5528c5a56a7e08cd9b/end"
)


async def goes_on(deployment):
    assert await harm.is_clean(deployment)
    async with connected(deployment) as seq:
        assert [await seq.next(shop, "ticket") for shop in ("acme", "müller")] == [3, 2]
        batches = [batch async for batch in seq.follow(after=END, wait=False)]
        assert sorted(event.result for batch in batches for event in batch.events) == [2, 3]
        await _records_stay_deleted(seq)
        await _series_go_on(seq.documents)
        await _invoices_go_on(seq.documents)
    async with connected(deployment, THAT_EVENING + 86_400) as seq:
        await _only_its_table_settles_the_claim(seq)
    assert await harm.is_clean(deployment)


async def _records_stay_deleted(seq):
    assert [await seq.read_record("acme", n) for n in (7, 8, 9)] == [None, 8, None]
    for deleted in (7, 9):
        with pytest.raises(sequencer.RecordDeleted):
            await seq.execute("acme", "insert", {"data": 1, "id": deleted})


async def _series_go_on(docs):
    async def issue(series, **arguments):
        return (await docs.issue("acme", series, **arguments)).value

    assert await issue("era", fields={"branch": "N1"}) == "№ 2569/N1-0027"
    assert await issue("week") == "W202603-0368"
    assert await issue("fiscal", at=date(2025, 4, 5)) == "F2025-2"
    assert await issue("fiscal", at=date(2025, 4, 6)) == "F2026-2"
    assert (await docs.find("acme", "till", "1/POS", 2025)).date == date(2025, 6, 1)
    assert await issue("till") == "2/POS"
    with pytest.raises(sequencer.DocumentRefused, match="max_days_ahead"):
        await issue("range", at=date(2026, 1, 17))
    assert await issue("range") == "R2"
    with pytest.raises(sequencer.DocumentRefused, match="maximum"):
        await issue("range")
    [limited] = await docs.report("acme", "range")
    assert (limited.remaining, limited.valid_until) == (0, date(2026, 1, 31))


async def _invoices_go_on(docs):
    past = await docs.issue("acme", "invoice", object_ref=("order", 1))
    assert (past.value, past.date) == ("INV-1", date(2025, 12, 30))
    void = await docs.find("acme", "invoice", "INV-3")
    assert (void.status, void.reason) == ("void", "wrong customer")
    claimed = await docs.find_by_object("acme", ("order", 4))
    assert (claimed.value, claimed.committed_at.date()) == ("INV-4", date(2026, 1, 15))
    assert (await docs.issue("acme", "invoice", object_ref=("order", 3))).value == "INV-7"


async def _only_its_table_settles_the_claim(seq):
    assert (await seq.documents.reclaim()).expired == 0
    verdict = {"reservation_id": OPEN_CLAIM, "saved": True, "object_ref": ["order", "5"]}
    settle = {"claims_table": "shop", "verdicts": [verdict]}
    assert (await seq.execute("acme", "documents.settle_claims", settle)).result == [OPEN_CLAIM]
    assert (await seq.documents.find_by_object("acme", ("order", 5))).value == "INV-5"


def test_the_projector_goes_on(database, tmp_path):
    shutil.copyfile(FILES / "reports.sqlite", tmp_path / "reports.db")
    engine, seen = create_engine(f"sqlite:///{tmp_path}/reports.db", poolclass=NullPool), []

    @projector("tickets", engine, commands=["next"])
    def list_tickets(batch, session):
        seen.extend(event.result for event in batch.events)

    with sequencer.connect_blocking(database.log) as seq:
        seq.next("acme", "ticket")
        list_tickets.catch_up(seq)
    assert seen == [3]


async def test_the_release_refuses_all_but_the_partition_at_format_1(database, release, tmp_path):
    done = release.run(f"""
import sequencer
async def attempt(call):
    try:
        print(await call)
    except sequencer.SequencerError as error:
        print(error.code)
async with sequencer.connect({database.log!r}) as seq:
    await attempt(seq.next("müller", "ticket"))
    await attempt(seq.next("acme", "ticket"))
    await attempt(seq.read_record("acme", 7))
    await attempt(seq.documents.find("acme", "invoice", "INV-3"))
    await attempt(seq.documents.report("acme"))
async with sequencer.connect_admin({database.log!r}) as admin:
    await attempt(admin.verify())
    await attempt(admin.replay(1, 0))
    await attempt(admin.resume("it has stopped", 0, margin=1))
    await attempt(admin.copy("sqlite:///{tmp_path}/copy.db", seal=True))
    await attempt(admin.rebuild(0))
async with sequencer.connect_admin("sqlite:///{tmp_path}/new.db") as admin:
    await attempt(admin.import_log({str(FILES / "export.jsonl")!r}))""")
    assert done.stdout.splitlines() == ["2"] + ["newer_format"] * 10, done.stderr
    assert await harm.tickets(database) == 3
    assert await harm.is_clean(database)


async def test_a_newer_copy_mark_is_refused(embedded):
    mark = b'{"format":2,"copy_mark":""}'
    async with embedded.connect():
        pass
    async with harm.storage_of(embedded) as (log, _):
        assert await log.append(4096, await log.head(4096), [Entry(1, mark, digest_of(mark))])
    with pytest.raises(sequencer.NewerFormat, match="the copy mark"):
        await harm.tickets(embedded)
