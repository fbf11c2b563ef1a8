import dataclasses
from datetime import date
from itertools import count

import pytest

import sequencer
from sequencer import Sequence
from sequencer.recovery import appender
from storage_adapters.events.event import format_of
from storage_adapters.events.notes import Resume
from storage_adapters.sqlite.log import SqliteLog
from storage_adapters.sqlite.store import SqliteStore
from tests.recovery import harm
from tests.recovery.harm import admin_of, fill, findings, is_clean, on_sql, tickets
from tests.support import shop


async def resume(deployment, **options):
    async with admin_of(deployment) as admin:
        return await admin.resume("disk failed", **options)


async def restore_backup(deployment, backup, events):
    """Put the log back to its first `events`, and leave the store as it is."""
    if deployment.backend != "kafka":
        harm.delete(deployment, events + 1)
        return
    await harm.lose_log(deployment)
    async with admin_of(deployment) as admin:
        with pytest.raises(sequencer.LogMismatch, match="Keep that store"):
            await admin.import_log(backup)


async def test_a_log_from_an_older_backup_goes_on_above_the_store(deployment, tmp_path):
    await harm.trade(deployment)
    async with admin_of(deployment) as admin:
        events = await admin.export_log(tmp_path / "backup.jsonl")
    record, held = (await harm.trade(deployment, ["new"]))["new"]
    async with deployment.connect(app=shop.app) as seq:
        reissued = await seq.documents.issue("acme", "invoice", object_ref=("invoice", 2))
        order = await seq.execute("acme", "place_order", idempotency_key="late")
    await restore_backup(deployment, tmp_path / "backup.jsonl", events)
    with pytest.raises(sequencer.LogMismatch):
        await tickets(deployment)
    assert await findings(deployment) == [("critical", "cut_tail", 8, 16)]

    with pytest.raises(sequencer.InvalidInput, match="--margin"):
        await resume(deployment)  # The store may have lagged behind the lost tail.
    planned = await resume(deployment, dry_run=True)
    assert await findings(deployment) == [("critical", "cut_tail", 8, 16)]
    assert await resume(deployment, margin=0) == planned
    assert await is_clean(deployment)
    assert await findings(deployment) == [("explained", "resumed", 8, 16)]
    assert await resume(deployment) == []

    await harm.lose_store(deployment)
    async with deployment.connect(app=shop.app) as seq:
        docs = seq.documents
        assert await seq.execute("acme", "place_order", idempotency_key="late") == order
        following = await seq.execute("acme", "place_order")
        assert following.result == {"order": 1002}
        assert following.plog_offset == planned[0].next_offset > order.plog_offset
        assert following.wlog_offset > order.wlog_offset
        assert await docs.issue("acme", "invoice", object_ref=("invoice", 2)) == reissued
        assert (await docs.issue("acme", "invoice")).value == "INV-0004"
        assert (await docs.issue("new", "invoice")).value == "INV-0004"  # 2 may have been reused.
        assert (await docs.commit("new", held.id, object_ref=("x", 1))).value == "INV-0003"
        assert await seq.read_record("new", record) == {"of": "new"}
        assert (await seq.execute("new", "insert", {"data": 1})).result == record + 1
        assert [event.command async for event in seq.read_wlog("new")][-1] == "insert"
    assert await is_clean(deployment)


DAMAGE = {
    "missing": lambda deployment: harm.delete(deployment, 9, 10),
    "altered": lambda deployment: harm.alter(deployment, 10, "[10,10]", "[2,2]"),
    "undecodable": lambda deployment: harm.alter(deployment, 10, "{", "<"),
}


@on_sql
@pytest.mark.parametrize("damage", DAMAGE)
async def test_damage_in_the_middle_survives_rebuild_copy_and_export(deployment, damage, tmp_path):
    await fill(deployment)
    await tickets(deployment, 3, "other")
    DAMAGE[damage](deployment)
    async with admin_of(deployment) as admin:
        with pytest.raises(sequencer.LogDamaged):
            await admin.export_log(tmp_path / "export.jsonl")
        await admin.resume("disk failed")
        assert await is_clean(deployment)
        assert f"{damage}_events" in [each[1] for each in await findings(deployment)]
        await admin.rebuild()
        await admin.export_log(tmp_path / "export.jsonl")
        await admin.copy(f"sqlite:///{tmp_path}/copy.db")
        await admin.copy(f"sqlite:///{tmp_path}/spread.db", partitions=3)
    async with sequencer.connect_admin(f"sqlite:///{tmp_path}/in.db", name=deployment.name) as new:
        await new.import_log(tmp_path / "export.jsonl")
    await harm.lose_store(deployment)
    urls = [f"sqlite:///{tmp_path}/{file}.db" for file in ("copy", "spread", "in")]
    for each in [deployment, *(dataclasses.replace(deployment, log=u, store=u) for u in urls)]:
        assert (await tickets(each), await tickets(each, 1, "other")) == (11, 4)
        assert await is_clean(each)
    async with deployment.connect() as seq:
        assert [event.result async for event in seq.read_wlog("acme")][-2:] == [None, 11]


async def test_a_store_that_is_emptied_meanwhile_vouches_for_nothing(embedded, monkeypatch):
    await fill(embedded)
    await tickets(embedded, 3, "other")
    harm.delete(embedded, 9, 10)
    scan = SqliteStore.scan

    async def after_a_failover(store, partition):
        await store.clear(partition)
        async for page in scan(store, partition):
            yield page

    with monkeypatch.context() as patch, pytest.raises(sequencer.Busy, match="store has changed"):
        patch.setattr(SqliteStore, "scan", after_a_failover)
        await resume(embedded)
    with pytest.raises(sequencer.InvalidInput, match="--margin"):
        await resume(embedded)


async def test_new_damage_is_not_explained_by_an_old_resume(embedded):
    await fill(embedded)
    harm.delete(embedded, 5, 5)
    await resume(embedded)
    harm.delete(embedded, 2, 2)
    assert ("critical", "missing_events", 2, 2) in await findings(embedded)
    await harm.lose_store(embedded)
    with pytest.raises(sequencer.LogDamaged, match="events 2 to 2 are missing"):
        await tickets(embedded)


async def test_what_nobody_knows_needs_a_margin(embedded):
    await fill(embedded)
    await harm.trade(embedded, ["other"])
    harm.delete(embedded, 9, 10)
    await harm.lose_store(embedded)
    with pytest.raises(sequencer.InvalidInput, match="--margin"):
        await resume(embedded)
    assert [each.needs_margin for each in await resume(embedded, dry_run=True)] == [True]
    await resume(embedded, margin=100)
    assert await tickets(embedded) == 109
    async with embedded.connect() as seq:
        assert (await seq.documents.issue("other", "invoice")).value == "INV-0104"
        assert [period.missing for period in await seq.documents.report("other")] == [[]]
    assert await is_clean(embedded)


async def test_a_margin_covers_a_period_that_began_in_the_lost_events(embedded):
    old = date(2020, 6, 1)
    async with embedded.connect() as seq:
        docs = seq.documents
        await docs.define("acme", "invoice", format="{YYYY}-{0000}", reset="yearly", first=5)
        await docs.issue("acme", "invoice", at=old)
        assert (await docs.issue("acme", "invoice")).value.endswith("-0005")
    harm.delete(embedded, 3)
    await harm.lose_store(embedded)
    await resume(embedded, margin=10)
    async with embedded.connect() as seq:
        assert (await seq.documents.issue("acme", "invoice")).value.endswith("-0015")
        assert (await seq.documents.issue("acme", "invoice", at=old)).value == "2020-0016"
    assert await is_clean(embedded)


async def test_a_margin_counts_from_a_first_value_that_the_lost_events_jumped_to(embedded):
    app = sequencer.App({"shop": {"ticket": 1000, "seat": 500}, "kiosk": {"ticket": 20}})
    await fill(embedded)
    await resume(embedded, margin=50, app=app)
    async with embedded.connect(app=app) as seq:
        assert await seq.next("acme", "ticket", kind="shop") == 1050
        assert await seq.next("acme", "seat") == 550
    assert await is_clean(embedded)
    apart = sequencer.App({"shop": {"ticket": 9000}, "kiosk": {"ticket": Sequence(1, 8999)}})
    with pytest.raises(sequencer.InvalidInput, match="would exhaust"):
        await resume(embedded, margin=50, app=apart)


async def test_a_margin_counts_from_a_first_value_that_the_settings_have_raised(embedded):
    old = {"invoice": {"format": "{YYYY}-{0000}", "reset": "yearly"}}
    new = {"invoice": old["invoice"] | {"first": 1000}}
    async with embedded.connect(series=old) as seq:
        await seq.documents.issue("acme", "invoice", at=date(2020, 6, 1))
    async with admin_of(embedded, series=new) as admin:
        await admin.resume("restored", margin=50)
    async with embedded.connect(series=new) as seq:
        assert (await seq.documents.issue("acme", "invoice")).counter == 1050


@pytest.mark.parametrize("lost_format", [1, 2])
async def test_a_resume_writes_the_format_of_the_lost_events(embedded, lost_format):
    await fill(embedded)
    async with harm.storage_of(embedded) as (log, _):
        writer = appender.Appender(log, 0, await log.head(0), lost_format)
        await writer.link(appender.operator_event(Resume("any event", 0)))
        await writer.flush()
    await tickets(embedded)
    harm.delete(embedded, 11)
    await resume(embedded, margin=0)
    async with harm.storage_of(embedded) as (log, _):
        written = [format_of(entry) async for page in log.read(0, 11) for entry in page]
    assert set(written) == {lost_format}
    assert await is_clean(embedded)


async def test_a_lost_log_is_imported_beside_the_store_that_outlived_it(deployment, tmp_path):
    for _ in range(3):  # On Kafka these are three records, and the import makes them one.
        await fill(deployment, 1)
    async with admin_of(deployment) as admin:
        await admin.export_log(tmp_path / "backup.jsonl")
    await harm.lose_log(deployment)
    async with admin_of(deployment, create=False) as admin:
        await admin.import_log(tmp_path / "backup.jsonl")
    assert await tickets(deployment) == 4
    assert await is_clean(deployment)


async def test_a_store_that_saw_everything_keeps_released_numbers_free(embedded):
    await harm.trade(embedded)
    harm.delete(embedded, 4, 6)
    await resume(embedded)
    async with embedded.connect() as seq:
        values = [(await seq.documents.issue("acme", "invoice")).value for _ in range(2)]
    assert values == ["INV-0002", "INV-0004"]


async def test_a_kept_head_is_explained_afterwards(embedded):
    await fill(embedded)
    async with admin_of(embedded) as admin:
        heads = [(await admin.status())[0].head_digest]
    harm.delete(embedded, 6)
    await harm.lose_store(embedded)
    await resume(embedded, heads=heads, margin=5)
    assert {each[0] for each in await findings(embedded, heads=heads)} == {"explained"}
    assert await tickets(embedded) == 11


@pytest.mark.parametrize("hole", [(9, 10), (9, 99)])
async def test_a_resume_cut_off_at_any_step_issues_nothing_too_low(
    embedded, hole, tmp_path, monkeypatch
):
    monkeypatch.setattr(appender, "MAX_APPEND_BYTES", 1)
    for step in count():
        url = f"sqlite:///{tmp_path}/{step}.db"
        each = dataclasses.replace(embedded, log=url, store=url)
        await fill(each)
        await tickets(each, 1, "other")
        harm.delete(each, *hole)
        if not await _cut_off(each, step):
            break
        async with admin_of(each) as admin:
            [status] = await admin.status()
        if status.state == "resuming":
            assert "unfinished_resume" in [found[1] for found in await findings(each)]
            with pytest.raises((sequencer.LogDamaged, sequencer.LogMismatch)):
                await tickets(each)
        await resume(each, margin=0)
        assert await tickets(each) == 11
    assert step >= 3


async def test_a_half_done_resume_stops_writers_even_without_the_store(embedded, monkeypatch):
    monkeypatch.setattr(appender, "MAX_APPEND_BYTES", 1)
    await fill(embedded)
    harm.delete(embedded, 6)
    assert await _cut_off(embedded, 2)
    await harm.lose_store(embedded)
    with pytest.raises(sequencer.LogDamaged, match="half-done resume"):
        await tickets(embedded)
    with pytest.raises(sequencer.InvalidInput, match="--margin"):
        await resume(embedded)


async def _cut_off(deployment, step):
    """Resume, but fail before this many writes have been made. False if it needed fewer."""
    writes = count()

    def failing(method):
        async def call(*arguments, **options):
            if next(writes) == step:
                raise sequencer.StorageFull("cut off")
            return await method(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SqliteLog, "append", failing(SqliteLog.append))
        patch.setattr(SqliteStore, "clear", failing(SqliteStore.clear))
        try:
            await resume(deployment, margin=0)
        except sequencer.StorageFull:
            return True
    return False
