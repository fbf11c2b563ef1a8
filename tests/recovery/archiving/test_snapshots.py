"""A snapshot is a cache: it spares a replay, counts only for its own log, and may vanish."""

import asyncio
import json
import logging
import shutil
import time

import pytest

import sequencer
from sequencer.engine.archive.loading import is_loading
from sequencer.engine.archive.snapshots import Snapshots, ValuePage
from storage_adapters.ports import Checkpoint
from storage_adapters.sqlite.store import SqliteStore
from tests.recovery import harm


@pytest.fixture(autouse=True)
def short_waits(monkeypatch, caplog):
    monkeypatch.setattr("sequencer.engine.archive.loading.ABANDONED_SECONDS", 0.01)
    caplog.set_level(logging.INFO, "sequencer")


def replayed(caplog):
    return [record.replayed for record in caplog.records if hasattr(record, "replayed")][-1]


async def plant(site, digest=None):
    """A snapshot at the head that would start acme's tickets anew."""
    log = await site.open_log()
    head = await log.head(0)
    end = Checkpoint(head.offset, digest or head.digest)
    await Snapshots(log, log.archive, 0).write(end, [ValuePage({"n4:acme/": b"{}"}, {})], 2**64 - 1)
    await log.close()


async def leave_half_loaded(site):
    await harm.lose_store(site.deployment)
    flush = SqliteStore.flush

    async def only_the_first(store, partition, change):
        if is_loading(change.base):
            raise sequencer.StorageError("killed")
        return await flush(store, partition, change)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(sequencer.StorageError):
        patch.setattr(SqliteStore, "flush", only_the_first)
        await site.tickets()


async def test_a_lost_store_loads_the_latest_snapshot_and_replays_the_rest(everywhere, caplog):
    for workspace in ("acme", "globex"):
        await harm.trade(everywhere.deployment, [workspace])
        await everywhere.trim(snapshot=True)
    await everywhere.tickets(2)
    before = await harm.contents(everywhere.deployment)
    await harm.lose_store(everywhere.deployment)
    async with everywhere.connect() as one, everywhere.connect() as other:
        found = await asyncio.gather(*(seq.last_value("acme", "ticket") for seq in (one, other)))
    assert found == [2, 2] and replayed(caplog) <= 3
    assert await harm.contents(everywhere.deployment) == before
    assert await everywhere.findings() == []


async def test_a_store_is_loaded_up_to_the_very_head(everywhere, caplog):
    await everywhere.tickets(5)
    await everywhere.run()
    await harm.lose_store(everywhere.deployment)
    assert (await everywhere.tickets(), replayed(caplog)) == (6, 0)


async def test_two_are_kept_and_one_is_taken_only_when_due(site):
    for _ in range(4):
        await site.tickets(2)
        await site.run(snapshot=True)
    await site.tickets(2)
    assert (await site.run()).snapshot is None
    assert [int(path.name[:19]) for path in site.snapshots()] == [6, 8]


async def test_it_is_made_from_the_log_and_without_expired_receipts(site):
    async with site.connect(idempotency_window_seconds=0.001) as seq:
        await seq.next("acme", "ticket", idempotency_key="old")
    time.sleep(0.003)
    async with site.connect() as seq:
        await seq.next("acme", "ticket", idempotency_key="new")
    await harm.tamper(site.deployment, {"n4:acme/": b"{}"})
    await site.run()
    await harm.lose_store(site.deployment)
    async with site.connect() as seq:
        assert await seq.last_value("acme", "ticket") == 2
    assert [key for key in await harm.contents(site.deployment) if key[0] == "k"] == ["k4:acme/new"]


async def test_one_of_another_history_or_fold_does_not_count(site, caplog):
    await site.tickets(5)
    await site.run()
    index = site.snapshots()[0] / "index.json"
    index.write_text(json.dumps(json.loads(index.read_text()) | {"fold_version": 0}))
    await plant(site, "of another history")
    await harm.lose_store(site.deployment)
    assert (await site.tickets(), replayed(caplog)) == (6, 5)


async def test_verify_finds_a_wrong_one_and_rebuild_does_not_use_it(site):
    await site.tickets(5)
    await site.run()
    await plant(site)
    assert await site.findings() == [("critical", "wrong_snapshot")]
    async with site.admin() as admin:
        await admin.rebuild()
    assert await site.tickets() == 6


@pytest.mark.parametrize("file", ["index.json", "0.gz", "1.gz"])
async def test_a_damaged_one_is_reported_and_passed_over(site, file, caplog):
    for _ in range(2):
        await site.tickets(5)
        await site.trim(snapshot=True)
    (site.snapshots()[-1] / file).write_bytes(b"spoilt")
    assert await site.findings() == [("warning", "unreadable_snapshot")]
    await harm.lose_store(site.deployment)
    assert (await site.tickets(), replayed(caplog)) == (11, 7)
    await site.run(snapshot=True)
    assert await site.findings() == []


@pytest.mark.parametrize("then", ["goes on", "deleted", "down", "not set"])
async def test_a_half_loaded_store_is_never_taken_for_a_whole_one(site, then, caplog):
    await site.tickets(10)
    await site.run()
    await leave_half_loaded(site)
    assert ((await site.status()).checkpoint, await site.findings()) == (0, [])
    async with site.admin() as admin:
        assert await admin.resume("nothing is lost") == []
    if then == "deleted":
        shutil.rmtree(site.snapshots()[0])
    elif then == "down":
        site.cut_off()
    assert await site.tickets(**{"archive": None} if then == "not set" else {}) == 11
    assert replayed(caplog) == (0 if then == "goes on" else 10)
    assert await harm.is_clean(site.deployment)


async def test_a_release_refuses_a_half_loaded_store(site, each_release):
    await site.tickets(10)
    await site.run()
    await leave_half_loaded(site)
    for command in (["next", "acme", "ticket"], ["resume", "--reason", "why", "--margin", "0"]):
        refused = each_release.cli(*command, env=site.deployment.env)
        assert refused.returncode == 1 and "Traceback" not in refused.stderr
        assert "error: " in refused.stderr
    assert await site.tickets() == 11
