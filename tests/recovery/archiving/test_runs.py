"""Writing the archive and trimming the log: an event moves, and is never destroyed."""

import asyncio
import gzip
import itertools
import json
import os
import time

import pytest

import sequencer
from sequencer.engine.archive.catalog import Archive
from sequencer.engine.archive.segments import encode_segment
from sequencer.recovery.appender import Appender, operator_event
from storage_adapters.copy_marks import UNFINISHED, set_copy_mark
from storage_adapters.events.notes import Filler
from storage_adapters.places.folder import Folder
from storage_adapters.ports import START, Checkpoint
from storage_adapters.sqlite.log import SqliteLog
from tests.recovery import harm
from tests.support.chains import chain, read_all


async def stored(site):
    log = await site.open_log()
    try:
        return [(entry.offset, entry.digest, entry.data) for entry in await read_all(log)]
    finally:
        await log.close()


async def test_a_run_writes_only_what_is_new_and_exactly_as_stored(site):
    await site.tickets(6)
    assert (await site.run()).written == 6
    await site.tickets(3)
    assert [(await site.run()).written for _ in range(2)] == [3, 0]
    files = [gzip.decompress(each.read_bytes()).splitlines() for each in site.segments()]
    assert [json.loads(lines[0])["first"] for lines in files] == [1, 5, 7]
    assert [line for lines in files for line in lines[1:]] == [e[2] for e in await stored(site)]


async def test_a_trim_keeps_the_last_event_and_an_idle_log_gets_one_note(everywhere):
    await everywhere.tickets(10)
    reports = [await everywhere.trim() for _ in range(3)]
    assert [(each.trimmed, each.log_start) for each in reports] == [(9, 10), (0, 10), (0, 10)]
    assert (await everywhere.status()).head == 11
    async with harm.storage_of(everywhere.deployment) as (live, _):
        assert await live.start(0) == 10
        assert [entry.offset for entry in await read_all(live, first=10)] == [10, 11]
    assert await everywhere.tickets() == 11


async def test_only_old_events_are_trimmed(site):
    await site.tickets(3)
    await asyncio.sleep(0.002)
    between = time.time()
    await asyncio.sleep(0.002)
    await site.tickets(3)
    async with site.admin() as admin:
        assert (await admin.archive(trim=True))[0].trimmed == 0
    assert (await site.status()).head == 6
    assert (await site.run(keep_seconds=100, clock=lambda: between + 100)).log_start == 4


async def test_the_room_of_trimmed_events_is_used_again(site):
    path, sizes = site.deployment.log.removeprefix("sqlite:///"), []
    for _ in range(3):
        await harm.tickets(site.deployment, 2500, archive=site.url, wlog_index=False)
        assert (await site.trim(segment_events=10_000)).trimmed >= 2499
        sizes.append(os.path.getsize(path))
    assert sizes[2] < 1.1 * sizes[0]


async def test_a_dry_run_changes_nothing(site):
    await site.tickets(5)
    planned = await site.trim(dry_run=True)
    assert not site.folder.exists() and (await site.status()).head == 5
    assert planned == await site.trim()


async def test_runs_at_once_beside_a_writer_lose_nothing(everywhere):
    await everywhere.tickets(12)
    *_, last = await asyncio.gather(
        everywhere.trim(segment_events=3), everywhere.trim(segment_events=5), everywhere.tickets(20)
    )
    await everywhere.trim()
    await harm.lose_store(everywhere.deployment)
    assert (last, await everywhere.tickets(), await everywhere.findings()) == (32, 33, [])


async def test_a_run_can_be_killed_at_every_step(site, monkeypatch):
    class Killed(BaseException):
        pass

    def mortal(call):
        async def step(*arguments, **options):
            nonlocal steps_left
            if (steps_left := steps_left - 1) == 0:
                raise Killed
            return await call(*arguments, **options)

        return step

    monkeypatch.setattr("storage_adapters.sqlite.log.TRIM_EVENTS", 3)
    for kind, call in [(Folder, "create"), (Folder, "delete"), (SqliteLog, "trim")]:
        monkeypatch.setattr(kind, call, mortal(getattr(kind, call)))
    for turn in itertools.count(1):
        steps_left = -1
        assert await site.tickets(2) == 2 * turn
        steps_left = turn
        try:
            await site.trim(snapshot=True, page_values=20)
            break
        except Killed:
            await harm.lose_store(site.deployment)
    assert turn > 6 and await site.findings() == []


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(
            gzip.compress(gzip.decompress(path.read_bytes()).replace(b'"result":6', b'"result":7'))
        ),
        lambda path: path.write_bytes(
            encode_segment(0, Checkpoint(5, "other"), chain(4, Checkpoint(5, "other")), 0)
        ),
    ],
    ids=["deleted", "cut short", "edited", "of another log"],
)
async def test_nothing_is_trimmed_that_cannot_be_read_back(site, spoil):
    await site.tickets(10)
    await site.run()
    spoil(site.segments()[1])
    with pytest.raises(sequencer.LogDamaged, match=r"0005\.gz in the archive.*nothing was trimmed"):
        await site.trim()
    assert await site.findings() == [("warning", "unreadable_archive")]
    assert await harm.findings(site.deployment) == []
    for path in site.segments()[1:]:
        path.unlink()
    assert (await site.trim()).log_start == 10


async def test_damage_is_archived_only_after_a_resume(site):
    await site.tickets(10)
    harm.delete(site.deployment, 2, 3)
    harm.alter(site.deployment, 6, '"result":6', '"result":\n60')
    with pytest.raises(sequencer.LogDamaged, match="events 2 to 3 are missing"):
        await site.run()
    async with site.admin() as admin:
        await admin.resume("bad sector")
    await site.tickets()
    before, findings = await stored(site), await site.findings()
    assert (await site.trim()).log_start == before[-1][0]
    assert ((await stored(site))[:-1], await site.findings()) == (before, findings)
    await harm.lose_store(site.deployment)
    assert await site.tickets() == 12


async def test_a_sealed_log_is_not_trimmed_and_its_copy_goes_on_with_the_archive(site, tmp_path):
    await site.tickets(5)
    await site.trim()
    await site.tickets(2)
    target = f"sqlite:///{tmp_path}/copy.db"
    async with site.admin() as admin:
        await admin.copy(target, seal=True)
    with pytest.raises(sequencer.LogSealed):
        await site.trim()
    source = site.deployment.log
    site.deployment.log = site.deployment.store = target
    assert await site.tickets() == 8
    assert ((await site.trim()).log_start, await site.findings()) == (9, [])
    site.deployment.log = site.deployment.store = source
    for left_behind in (site.tickets, site.run):
        with pytest.raises(sequencer.LogSealed, match=r"copy\.db"):
            await left_behind()
    assert ((await site.status()).state, await site.findings()) == ("sealed", [])


async def test_a_log_that_does_not_serve_is_not_trimmed(site):
    await site.tickets(5)
    async with site.admin(trust_level=2) as admin:
        with pytest.raises(sequencer.InvalidInput, match="trust level 2"):
            await admin.archive(trim=True)
    harm.delete(site.deployment, 5)
    async with site.admin() as admin:
        with pytest.raises(sequencer.LogMismatch, match="the store at"):
            await admin.archive(trim=True, keep_days=0)
        async with harm.storage_of(site.deployment) as (log, _):
            await set_copy_mark(log, 0, UNFINISHED)
        with pytest.raises(sequencer.LogMismatch, match="has not ended"):
            await admin.archive(trim=True, keep_days=0)
        assert await admin.log().count() == 4


async def test_a_place_that_replaces_objects_is_refused(site, monkeypatch):
    await site.tickets()
    monkeypatch.setattr(os, "link", os.replace)
    with pytest.raises(sequencer.StorageError, match="replaces an object"):
        await site.run()
    assert not site.segments()


async def test_finding_a_segment_takes_a_few_short_listings(tmp_path):
    archive = Archive(Folder("there", tmp_path, 5), "app")
    firsts = [1, 999, 1000, 1_234_567, 5 * 10**9]
    for first in firsts:
        await archive.place.create(archive.segment_name(0, first), b"")
    for offset in (*firsts, 2, 998, 1001, 10**6, 2 * 10**6, 10**9, 2**63 - 1):
        assert await archive.first_up_to(0, offset) == max(f for f in firsts if f <= offset)
        above = min((first for first in firsts if first >= offset), default=None)
        assert await archive.first_from(0, offset) == above
    await archive.place.close()


@pytest.mark.parametrize("url", ["", "/var/x", "file://x/y", "file:///x?y=1", "file:///a%00", 5])
async def test_a_wrong_url_is_refused_before_any_log_is_made(url, tmp_path):
    with pytest.raises(sequencer.InvalidInput, match="archive"):
        await sequencer.connect(f"sqlite:///{tmp_path}/n.db", archive=url)
    assert not list(tmp_path.iterdir())


def test_the_command_and_the_status(site, cli):
    asyncio.run(site.tickets(5))
    assert (
        "no archive is set"
        in cli(
            "archive", "--log", site.deployment.log, "--name", site.deployment.name, exits=2
        ).stderr
    )
    assert "only with" in cli("archive", "--keep-days", 1, exits=2, **site.variables).stderr
    cli("archive", "--trim", "--keep-days", "nan", exits=2, **site.variables)
    assert "5 events to archive" in cli("archive", "--dry-run", **site.variables).stdout
    assert cli("archive", "--trim", "--keep-days", 0, **site.variables).stdout == (
        "partition 0: 5 events archived, up to offset 5; snapshot at 5; "
        "4 trimmed, the log starts at 5\n"
    )
    [report] = json.loads(cli("archive", "--json", **site.variables).stdout)
    assert (report["written"], report["snapshot"], report["log_start"]) == (1, None, 5)
    [status] = json.loads(cli("status", "--json", **site.variables).stdout)
    assert status["archived"] == 6 and 0 <= status["archive_age_seconds"] < 60
    assert "archive_age_seconds" in cli("status", **site.variables).stdout
    cli("rebuild", "--from-snapshot", **site.variables)
    assert "0 events written" in cli("import", site.url, **site.variables).stdout


async def test_the_log_trims_nothing_for_an_event_that_it_does_not_hold(everywhere):
    await everywhere.tickets(5)
    async with harm.storage_of(everywhere.deployment) as (live, _):
        kept = Checkpoint.after((await read_all(live))[2])
        await live.trim(0, Checkpoint(kept.offset, "0" * 64, kept.position))
        assert await live.start(0) == 1


async def test_nothing_is_archived_or_trimmed_within_a_resume(site):
    await site.tickets(5)
    async with harm.storage_of(site.deployment) as (live, _):
        appender = Appender(live, 0, await live.head(0), 1)
        await appender.link(operator_event(Filler()))
        await appender.flush()
    with pytest.raises(sequencer.LogDamaged, match="half-done resume"):
        await site.trim()
    assert not site.segments()


async def test_an_event_that_is_not_durable_is_not_archived(site, monkeypatch):
    async def not_yet(*_):
        raise sequencer.Unavailable("no standby has it")

    await site.tickets(2)
    monkeypatch.setattr(SqliteLog, "require_durable", not_yet)
    with pytest.raises(sequencer.Unavailable):
        await site.run()
    assert not site.segments()


async def test_a_segment_and_its_folders_are_synced_before_a_trim(site, monkeypatch):
    await site.tickets(2)
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda file: isinstance(file, int) and synced.append(os.fstat(file).st_ino)
    )
    for call in (site.run, site.trim):  # The run that wrote the segment may have been killed.
        synced.clear()
        await call()
        [segment] = site.segments()
        assert {path.stat().st_ino for path in (segment, *segment.parents)} <= set(synced)


async def test_an_archive_of_another_partition_count_is_refused(site):
    await site.tickets()
    await site.run()
    [description] = site.folder.glob("*/archive.json")
    description.write_text('{"archive_format":1,"partitions":2}')
    for dry_run in (False, True):
        with pytest.raises(sequencer.LogMismatch, match="a log of 2 partitions"):
            await site.run(dry_run=dry_run)


async def test_a_run_that_loses_a_segment_to_another_log_stops(site, monkeypatch):
    create = Folder.create

    async def after_the_other(place, name, data):
        if "/events/" in name:
            await create(place, name, encode_segment(0, START, chain(2), 0))
        return await create(place, name, data)

    await site.tickets(3)
    monkeypatch.setattr(Folder, "create", after_the_other)
    with pytest.raises(sequencer.LogMismatch, match="has other events than"):
        await site.trim()
    assert len(site.segments()) == 1
