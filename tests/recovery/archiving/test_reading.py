"""After a trim, readers and writers see the log that they saw before, or a clear error."""

import asyncio
import io

import pytest

import sequencer
from sequencer.engine.archive.segments import encode_segment
from storage_adapters.places.folder import Folder
from storage_adapters.ports import START, Checkpoint
from tests.recovery import harm
from tests.recovery.archiving.archived import Archived
from tests.support.chains import chain


async def everything(site, last):
    async with site.connect() as seq, site.admin() as admin:
        followed = [e async for batch in seq.follow(wait=False) for e in batch.events]
        await admin.export_log(exported := io.BytesIO())
        log = admin.log()
        return [
            await seq.documents.report(),
            await seq.documents.report("acme"),
            [entry async for entry in seq.documents.audit()],
            [event async for event in seq.read_wlog("acme")],
            followed[:last],
            exported.getvalue().splitlines()[: last + 1],
            [await log.first(), await log.get(3), await log.previous_before(5)],
            await log.statistics(1, last),
        ]


async def test_readers_get_what_they_got_before(everywhere):
    await harm.trade(everywhere.deployment, ("acme", "globex"))
    last = (await everywhere.status()).head
    before, values = await everything(everywhere, last), await harm.contents(everywhere.deployment)
    assert (await everywhere.trim()).log_start == last
    assert await everything(everywhere, last) == before
    async with everywhere.admin() as admin:
        await admin.rebuild()
    assert values.items() <= (await harm.contents(everywhere.deployment)).items()
    assert await everywhere.findings() == []


async def test_a_trim_between_two_pages_hides_nothing(everywhere):
    await harm.fill(everywhere.deployment, 1100)
    log = await everywhere.open_log()
    pages = log.read(0, 1)
    offsets = [entry.offset for entry in await anext(pages)]
    await everywhere.tickets(2)
    assert (await everywhere.trim(segment_events=500, page_values=2000)).log_start == 1102
    offsets += [entry.offset async for page in pages for entry in page]
    await log.close()
    assert offsets[:1100] == list(range(1, 1101))


@pytest.mark.parametrize("archive", ["up", "down", "not set"])
async def test_a_writer_that_was_idle_across_a_trim_goes_on(everywhere, archive, caplog):
    settings = {"archive": None} if archive == "not set" else {}
    async with everywhere.connect(**settings) as idle, everywhere.connect(**settings) as reader:
        assert await idle.next("acme", "ticket") == 1
        assert await reader.last_value("acme", "ticket") == 1
        await everywhere.tickets(5)
        assert (await everywhere.trim()).log_start == 6
        if archive == "down":
            everywhere.cut_off()
        assert await idle.next("acme", "ticket") == 7
        assert await reader.last_value("acme", "ticket") == 7
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


@pytest.mark.parametrize("earlier", [0, 2])
async def test_an_append_in_doubt_is_recognized_after_a_trim(everywhere, monkeypatch, earlier):
    await (await everywhere.connect()).close()
    log, at = await everywhere.open_log(), START
    if earlier:
        at = await log.append(0, START, chain(earlier))
    ours, append = chain(2, at), log.live.append

    async def unacknowledged(*arguments, **options):
        await append(*arguments, **options)
        raise sequencer.OutcomeUnknown("the acknowledgement was lost")

    with monkeypatch.context() as patch, pytest.raises(sequencer.OutcomeUnknown):
        patch.setattr(log.live, "append", unacknowledged)
        await log.append(0, at, ours)
    await everywhere.tickets(3)
    await everywhere.trim()
    assert await log.append(0, at, chain(2, at, writer="another")) is None
    assert (await log.append(0, at, ours)).is_same_event(Checkpoint.after(ours[-1]))
    assert await log.append(0, at, chain(2, at, writer="another"), overwrite=True) is None
    await log.close()


async def test_an_archive_that_hangs_holds_up_no_number(site, monkeypatch):
    await site.tickets(5)
    await site.trim()
    monkeypatch.setattr("sequencer.engine.archive.catalog.HURRY_SECONDS", 0.01)
    monkeypatch.setattr(Folder, "_run", lambda *_: asyncio.Event().wait())
    assert await site.tickets(2) == 7
    assert ((status := await site.status()).state, status.archived) == ("ok", None)


@pytest.mark.parametrize("harm_done", ["lost", "not set", "a segment lost", "a segment damaged"])
async def test_an_archive_that_is_needed_and_missing_is_never_a_hole(everywhere, harm_done):
    await everywhere.tickets(10)
    await everywhere.trim()
    settings = {"archive": None} if harm_done == "not set" else {}
    if harm_done == "lost":
        everywhere.lose()
    elif harm_done == "a segment lost":
        everywhere.segments()[1].unlink()
    elif harm_done == "a segment damaged":
        everywhere.segments()[1].write_bytes(b"\x1f\x8b")
    async with everywhere.connect(**settings) as seq, everywhere.admin(**settings) as admin:
        for call in (seq.documents.report, admin.rebuild, lambda: admin.resume("lost", margin=0)):
            with pytest.raises(sequencer.LogDamaged, match="the%20archive"):
                await call()
        found = (await admin.verify()).findings
        assert "critical" in {each.severity for each in found}
        assert ("volume mounted" in str(found)) == (harm_done == "lost")
        assert await seq.next("acme", "ticket") == 11
    async with everywhere.admin(**settings) as admin:
        [report] = await admin.resume("the disk is gone", give_up_archive=True)
        assert report.lost == [(5, 8) if "segment" in harm_done else (1, 9)]
        await harm.lose_store(everywhere.deployment)
        assert await everywhere.tickets(**settings) == 12
        assert (await admin.verify()).clean


async def test_a_snapshot_is_the_last_witness_of_a_lost_segment(site, tmp_path):
    await site.tickets(4)
    await harm.tickets(site.deployment, 4, "globex")
    await site.trim()
    site.segments()[0].unlink()
    await harm.lose_store(site.deployment)
    async with site.admin() as admin:
        await admin.resume("a file is gone", give_up_archive=True)
        await admin.copy(target := f"sqlite:///{tmp_path}/copy.db", seal=True)
    site.deployment.log = site.deployment.store = target
    site.url = (tmp_path / "new").as_uri()
    await site.trim()
    await harm.lose_store(site.deployment)
    assert await site.tickets() == 5


async def test_a_lost_store_does_not_start_from_1_without_the_archive(site):
    await site.tickets(5)
    await site.trim()
    await harm.lose_store(site.deployment)
    with pytest.raises(sequencer.LogDamaged, match=r"`archive` is not given.*that setting$"):
        await site.tickets(archive=None)
    reconnect = site.cut_off()
    with pytest.raises(sequencer.Busy, match="the archive at"):
        await site.tickets(timeout_seconds=0.1)
    reconnect()
    assert await site.tickets() == 6


async def test_another_logs_archive_is_not_read(site, tmp_path):
    twin = type(site.deployment)(
        "sqlite", *[f"sqlite:///{tmp_path}/b.db"] * 2, site.deployment.name
    )
    other = Archived(twin, tmp_path / "other")
    for each in (site, other):
        await each.tickets(5)
        await each.trim()
    async with site.admin(archive=other.url) as admin:
        with pytest.raises(sequencer.LogMismatch, match="another log's"):
            await admin.log().get(2)


async def test_a_shorter_archive_of_another_log_fills_no_store(everywhere, tmp_path):
    twin = type(everywhere.deployment)(
        "sqlite", *[f"sqlite:///{tmp_path}/b.db"] * 2, everywhere.deployment.name
    )
    other = Archived(twin, tmp_path / "other")
    for each, count in ((everywhere, 8), (other, 3)):
        await each.tickets(count)
        await each.trim()
    await harm.lose_store(everywhere.deployment)
    async with everywhere.admin(archive=other.url) as admin:
        for call in (lambda: everywhere.tickets(archive=other.url), lambda: admin.log().get(2)):
            with pytest.raises(sequencer.LogDamaged, match=r"events 4 to 7 .*other lacks them"):
                await call()
    assert await everywhere.tickets() == 9


async def test_an_idle_writer_goes_on_although_the_archive_has_lost_its_end(site):
    async with site.connect() as idle:
        await idle.next("acme", "ticket")
        await site.tickets(9)
        await site.trim()
        site.segments()[-1].unlink()
        assert await idle.next("acme", "ticket") == 11


async def test_a_snapshot_still_counts_when_the_end_of_the_archive_is_given_up(site):
    await site.tickets(4)
    await harm.tickets(site.deployment, 4, "globex")
    await site.run()
    await harm.tickets(site.deployment, 4, "globex")
    await site.trim()
    for path in site.segments()[::2]:
        path.unlink()
    await harm.lose_store(site.deployment)
    async with site.admin() as admin:
        await admin.resume("two files are gone", give_up_archive=True, margin=0)
    assert await site.tickets() == 5


async def test_a_segment_of_another_log_or_place_is_not_read(site):
    await site.tickets(10)
    await site.trim()
    first, second, _ = site.segments()
    foreign = Checkpoint(5, "other")
    for data, fault in [
        (first.read_bytes(), "under the wrong name"),
        (encode_segment(0, foreign, chain(4, foreign), 0), "does not follow from the segment"),
    ]:
        second.write_bytes(data)
        async with site.admin() as admin:
            with pytest.raises(sequencer.LogDamaged, match=fault):
                await admin.resume("it must not give the link up", margin=0)


async def test_the_archive_fills_a_hole_in_the_live_log(site):
    await site.tickets(10)
    await site.run()
    harm.delete(site.deployment, 3, 6)
    async with site.admin() as admin:
        assert (await admin.log().get(4)).result == 4
        assert await admin.resume("nothing is lost") == []
    assert await site.findings() == []
