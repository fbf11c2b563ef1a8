"""A log that is behind its archive stops the writers, until the runbook has been followed."""

import asyncio

import pytest
from prometheus_client import REGISTRY

import sequencer
from sequencer.engine.archive.catalog import Archive
from sequencer.engine.chain import Chain
from sequencer.recovery.archive_import import _begin_resume
from sequencer.recovery.copying import Copier
from sequencer.recovery.sealing import seal
from simulation.archive import FaultyPlace
from simulation.loop import VirtualLoop
from storage_adapters.places.base import THREADS
from tests.recovery import harm


async def restored(site):
    """Log and store are back at ticket 5. The archive has ticket 10, and ticket 12 went out."""
    await site.tickets(5)
    await site.trim()
    restore = site.back_up()
    await site.tickets(5)
    await site.trim()
    await site.tickets(2)
    restore()


async def test_the_runbook_for_a_restored_database(site):
    await restored(site)
    assert (await site.status()).state == "mismatch"
    assert await site.findings() == [("critical", "behind_archive")]
    async with site.admin() as admin:
        for call in (site.tickets, admin.archive, lambda: admin.resume("restored", margin=50)):
            with pytest.raises(sequencer.LogMismatch, match=r"ends at event 6.*sequencer import"):
                await call()
        assert (await admin.import_log(site.url)).written == 5
        assert (await site.status()).state == "resuming"
        assert await site.findings() == [("critical", "unfinished_resume")]
        for call in (site.tickets, lambda: site.tickets(archive=None)):
            with pytest.raises(sequencer.LogDamaged, match="`sequencer resume` with a margin"):
                await call()
        with pytest.raises(sequencer.InvalidInput, match="Give a margin"):
            await admin.resume("restored")
        assert (await admin.import_log(site.url)).written == 0
        await admin.resume("restored", margin=50)
    assert await site.tickets() == 61
    await site.trim(segment_events=100)
    await harm.lose_store(site.deployment)
    assert await site.tickets() == 62
    assert {severity for severity, _ in await site.findings()} == {"explained"}


async def test_the_filler_keeps_the_format_of_a_trimmed_log(site):
    await restored(site)
    async with site.admin() as admin, harm.storage_of(site.deployment) as (log, _):
        await admin.import_log(site.url)
        assert await Chain(log, 0).last_format() == 3


async def test_an_import_fills_an_empty_log(everywhere, site, tmp_path):
    source = type(site.deployment)(
        "sqlite", *[f"sqlite:///{tmp_path}/b.db"] * 2, site.deployment.name
    )
    site.deployment = source
    await site.tickets(10)
    await site.trim()
    with pytest.raises(sequencer.LogMismatch, match="ends at event 0"):
        await everywhere.tickets()
    async with everywhere.admin() as admin:
        assert (await admin.import_log(site.url)).events == 10
        await admin.resume("the log was lost", margin=0)
    assert await everywhere.tickets() == 11
    assert (await everywhere.trim()).log_start == 13
    assert await everywhere.findings() == [("explained", "resumed")]


async def test_a_writer_that_ran_through_the_import_waits_for_the_resume(site):
    await site.tickets(5)
    restore = site.back_up()
    async with site.connect() as seq, site.admin() as admin:
        assert await seq.next("acme", "ticket") == 6
        await admin.archive()
        assert await site.tickets() == 7
        restore()
        await admin.import_log(site.url)
        with pytest.raises(sequencer.LogDamaged, match="resume"):
            await seq.next("acme", "ticket")
        await admin.resume("restored", margin=50)
        assert await seq.next("acme", "ticket") == 57


@pytest.mark.parametrize("partitions", [1, 2])
async def test_an_import_that_is_cut_short_after_its_filler_can_be_run_again(
    site, tmp_path, monkeypatch, partitions
):
    async def crash(*_, **__):
        raise sequencer.Unavailable("cut short")

    await site.tickets(5)
    await site.run()
    url, name = f"sqlite:///{tmp_path}/new.db", site.deployment.name
    async with sequencer.connect_admin(url, name=name) as admin:
        with monkeypatch.context() as patch, pytest.raises(sequencer.Unavailable, match="short"):
            patch.setattr(Copier, "finish", crash)
            await admin.import_log(site.url, partitions=partitions)
        await admin.import_log(site.url, partitions=partitions)
        assert sum(each.head for each in await admin.status()) == 5 + partitions
        await admin.resume("restored", margin=10)
        assert (await admin.verify()).clean
    async with sequencer.connect(url, name=name) as seq:
        assert await seq.next("acme", "ticket") == 16


async def test_an_import_that_has_closed_a_hole_can_be_run_again(site, tmp_path, monkeypatch):
    async def crash(*_, **__):
        raise sequencer.Unavailable("cut short")

    await site.tickets(5)
    harm.delete(site.deployment, 3, 3)
    async with site.admin() as admin:
        await admin.resume("bad sector")
        await admin.archive()
    url, name = f"sqlite:///{tmp_path}/new.db", site.deployment.name
    async with sequencer.connect_admin(url, name=name) as admin:
        with monkeypatch.context() as patch, pytest.raises(sequencer.Unavailable, match="short"):
            patch.setattr(Copier, "finish", crash)
            await admin.import_log(site.url)
        assert (await admin.import_log(site.url)).written == 0
        await admin.resume("restored", margin=10)
    async with sequencer.connect(url, name=name) as seq:
        assert await seq.next("acme", "ticket") == 16


async def test_an_archive_that_has_grown_since_its_import_needs_a_new_log(site, tmp_path):
    await site.tickets(5)
    await site.run()
    url, name = f"sqlite:///{tmp_path}/new.db", site.deployment.name
    async with sequencer.connect_admin(url, name=name) as admin:
        await admin.import_log(site.url)
        await site.tickets(5)
        await site.run()
        with pytest.raises(sequencer.LogMismatch, match="import into a new log"):
            await admin.import_log(site.url)
        assert [(each.state, each.head) for each in await admin.status()] == [("resuming", 6)]


def after_the_next_look(monkeypatch, act):
    """Run `act` once, right after somebody has read the note of the log's last event."""
    last_note = Chain.last_note

    async def look(chain):
        monkeypatch.setattr(Chain, "last_note", last_note)
        note = await last_note(chain)
        await act()
        return note

    monkeypatch.setattr(Chain, "last_note", look)


async def test_an_archive_run_leaves_out_a_filler_that_comes_meanwhile(site, monkeypatch):
    await site.tickets(5)
    async with harm.storage_of(site.deployment) as (log, _):
        after_the_next_look(monkeypatch, lambda: _begin_resume(log))
        assert (await site.run()).archived == 5
    assert (await site.status()).state == "resuming"


async def test_a_filler_does_not_bury_a_seal_that_comes_meanwhile(site, monkeypatch):
    await site.tickets(5)
    async with harm.storage_of(site.deployment) as (log, _):
        after_the_next_look(monkeypatch, lambda: seal(log, "another log"))
        with pytest.raises(sequencer.Busy):
            await _begin_resume(log)
    assert (await site.status()).state == "sealed"


async def test_a_store_that_is_ahead_of_the_archive_counts_in_the_resume(site, tmp_path):
    site.deployment.store = f"sqlite:///{tmp_path}/store.db"
    await restored(site)
    async with site.admin() as admin:
        with pytest.raises(sequencer.LogMismatch, match="Keep that store"):
            await admin.import_log(site.url)
        with pytest.raises(sequencer.LogDamaged, match="resume"):
            await admin.archive()
        await admin.resume("restored", margin=0)
    assert await site.tickets() == 13


async def test_a_partition_that_has_gone_on_keeps_its_events_and_waits_for_the_resume_too(site):
    async with site.connect(partitions=2) as seq, site.admin() as admin:
        for turn in range(3):
            await asyncio.gather(*(seq.next(each, "ticket") for each in range(8)))
            if turn == 1:
                await admin.archive()
    harm.on_events(site.deployment, "DELETE FROM plog ", "partition = 0 AND {offset} > 1")
    await harm.lose_store(site.deployment)
    async with site.admin() as admin:
        await admin.import_log(site.url)
        assert [each.state for each in await admin.status()] == ["resuming"] * 2
        await admin.resume("restored", margin=0)
    async with site.connect(partitions=2) as seq:
        assert {await seq.last_value(each, "ticket") for each in range(8)} == {2, 3}


async def test_an_import_leaves_a_sealed_partition_sealed(site, tmp_path):
    async with site.connect(partitions=2) as seq, site.admin() as admin:
        await asyncio.gather(*(seq.next(each, "ticket") for each in range(8)))
        await admin.archive()
        await admin.copy(f"sqlite:///{tmp_path}/new.db", seal=True)
    harm.on_events(site.deployment, "DELETE FROM plog ", "partition = 0 AND {offset} > 1")
    await harm.lose_store(site.deployment)
    async with site.admin() as admin:
        await admin.import_log(site.url)
        assert [each.state for each in await admin.status()] == ["resuming", "sealed"]


async def test_an_import_needs_an_archive_of_that_name(site):
    async with site.admin() as admin:
        with pytest.raises(sequencer.LogNotFound, match="holds no log named"):
            await admin.import_log(site.url)


async def test_a_log_that_went_on_after_a_restore_is_told_how_to_part_from_the_archive(site):
    await restored(site)
    await site.tickets(archive=None)
    with pytest.raises(sequencer.LogMismatch):
        await site.tickets()
    with pytest.raises(sequencer.LogMismatch, match=r"other events than \S+0006\.gz"):
        await site.run()
    async with site.admin() as admin:
        with pytest.raises(sequencer.LogMismatch, match="not from this source"):
            await admin.import_log(site.url)
        for path in site.segments()[2:]:
            path.unlink()
        await admin.resume("restored", margin=50)
    assert await site.tickets() == 57
    await site.trim(segment_events=100, snapshot=True)
    assert {severity for severity, _ in await site.findings()} == {"explained"}


async def test_a_damaged_last_segment_still_shows_the_restore(site):
    await restored(site)
    site.segments()[-1].write_bytes(b"spoilt")
    with pytest.raises(sequencer.LogMismatch, match="ends at event 6"):
        await site.tickets()


async def test_a_running_writer_notices_too_and_the_metric_follows(site, monkeypatch):
    monkeypatch.setattr("sequencer.engine.archive.watch.POLL_SECONDS", 0.005)
    labels = {"name": site.deployment.name, "partition": "0"}
    await site.tickets(3)
    async with site.connect() as idle:
        assert await idle.last_value("acme", "ticket") == 3
        restore = site.back_up()
        await site.tickets(3)
        await site.run()
        while REGISTRY.get_sample_value("sequencer_archive_offset", labels) != 6:
            await asyncio.sleep(0.005)
        assert 0 <= REGISTRY.get_sample_value("sequencer_archive_age_seconds", labels) < 60
        restore()
        with pytest.raises(sequencer.LogMismatch, match="ends at event 3"):
            await idle.next("acme", "ticket")


async def test_a_log_in_memory_has_no_archive(site):
    await site.tickets(3)
    await site.run()
    async with sequencer.connect("memory://", name=site.deployment.name, archive=site.url) as seq:
        assert await seq.next("acme", "ticket") == 1


async def test_a_quiet_writer_looks_again_before_it_appends(site, monkeypatch):
    monkeypatch.setattr("sequencer.engine.archive.watch.QUIET_SECONDS", 0)
    async with site.connect() as quiet:
        assert await quiet.next("acme", "ticket") == 1
        restore = site.back_up()
        await site.tickets(3)
        await site.run()
        restore()
        with pytest.raises(sequencer.LogMismatch, match="ends at event 1"):
            await quiet.next("acme", "ticket")


async def test_a_busy_writer_does_not_ask_the_archive(site, monkeypatch):
    loop, looks, end = asyncio.get_running_loop(), [], Archive.end
    clock, skipped = loop.time, 0
    monkeypatch.setattr(loop, "time", lambda: clock() + skipped)
    monkeypatch.setattr("sequencer.engine.archive.watch.QUIET_SECONDS", 20)
    monkeypatch.setattr(Archive, "end", lambda *a, **k: looks.append(1) or end(*a, **k))
    async with site.connect(timeout_seconds=100, storage_timeout_seconds=100) as seq:
        for _ in range(4):
            await seq.next("acme", "ticket")
            skipped += 11
    assert len(looks) == 1


async def test_a_look_that_has_failed_is_repeated_at_once(site, monkeypatch):
    monkeypatch.setattr("sequencer.engine.archive.watch.QUIET_SECONDS", 0)
    repeated, end = asyncio.Event(), Archive.end

    async def only_without_hurry(archive, partition, *, hurry):
        if hurry:
            raise sequencer.Unavailable("too slow")
        repeated.set()
        return await end(archive, partition)

    async with site.connect() as seq:
        await seq.next("acme", "ticket")
        monkeypatch.setattr(Archive, "end", only_without_hurry)
        assert await seq.next("acme", "ticket") == 2
        await asyncio.wait_for(repeated.wait(), 10)


@pytest.mark.parametrize("answer_seconds", [2, 1000])
def test_many_partitions_wait_for_a_slow_archive_but_only_once_for_a_silent_one(answer_seconds):
    loop, threads, found = VirtualLoop(), asyncio.Semaphore(THREADS), []

    class Slow(FaultyPlace):
        async def names(self, folder):
            async with threads:
                return await asyncio.sleep(answer_seconds, [])

    async def look():
        archive = Archive(Slow(None), "app")
        looks = (archive.end(partition, hurry=True) for partition in range(100))
        found.extend(await asyncio.gather(*looks, return_exceptions=True))

    loop.drive(look())
    if answer_seconds == 2:
        assert found == [None] * 100
    else:
        assert set(map(type, found)) == {sequencer.Unavailable} and loop.time() < 4
