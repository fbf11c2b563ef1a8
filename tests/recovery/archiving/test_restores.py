"""A log that is behind its archive stops the writers, until the runbook has been followed."""

import asyncio

import pytest
from prometheus_client import REGISTRY

import sequencer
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
        await admin.resume("restored", margin=50)
    assert await site.tickets() == 61
    await site.trim(segment_events=100)
    await harm.lose_store(site.deployment)
    assert await site.tickets() == 62
    assert {severity for severity, _ in await site.findings()} == {"explained"}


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
    assert await everywhere.tickets() == 11
    assert ((await everywhere.trim()).log_start, await everywhere.findings()) == (11, [])


async def test_an_import_leaves_a_partition_alone_that_has_gone_on(site):
    async with site.connect(partitions=2) as seq, site.admin() as admin:
        for turn in range(3):
            await asyncio.gather(*(seq.next(each, "ticket") for each in range(8)))
            if turn == 1:
                await admin.archive()
    harm.on_events(site.deployment, "DELETE FROM plog ", "partition = 0 AND {offset} > 1")
    await harm.lose_store(site.deployment)
    async with site.admin() as admin:
        await admin.import_log(site.url)
    async with site.connect(partitions=2) as seq:
        assert {await seq.last_value(each, "ticket") for each in range(8)} == {2, 3}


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
