"""A deleted record is gone from the store, and its ID is never given again."""

import asyncio

import pytest

import sequencer
from sequencer import RecordDeleted, RecordNotFound, TrustViolation
from tests.app.crm import app
from tests.recovery import harm
from tests.support.faults import connect_to


async def edit(seq, *steps):
    return (await seq.execute("acme", "edit", steps)).result


async def run(deployment, *steps):
    async with deployment.connect(app=app) as seq:
        return await edit(seq, *steps)


async def assert_gone(deployment, record=7):
    assert await run(deployment, ("read", record)) == [None]
    with pytest.raises(RecordDeleted):
        await run(deployment, ("insert", record))
    assert await harm.is_clean(deployment)


@pytest.mark.parametrize("trust_level", [0, 1, 2])
@pytest.mark.parametrize("own_id", [7, None])
async def test_a_deleted_record_is_gone_and_its_id_is_used_up(trust_level, own_id):
    async with sequencer.connect("memory://", app=app, trust_level=trust_level) as seq:
        [id] = await edit(seq, ("insert", own_id))
        for call, error in (("insert", RecordDeleted), ("update", RecordNotFound)):
            with pytest.raises(error):
                await edit(seq, ("delete", id), (call, id))
        assert await seq.read_record("acme", id) == "new"
        assert await edit(seq, ("delete", id), ("read", id)) == [None, None]
        assert await seq.read_record("acme", id) is None
        with pytest.raises(RecordDeleted, match=str(id)):
            await edit(seq, ("insert", id))
        with pytest.raises(RecordNotFound):
            await edit(seq, ("delete", id))
        assert await edit(seq, ("insert", None)) != [id]
        events = [event async for event in seq.read_wlog("acme", 1, 2)]
    assert [(e.records, e.deleted_records) for e in events] == [({id: "new"}, []), ({}, [id])]


async def test_a_deletion_counts_for_the_next_command_of_its_group(log, store):
    async with connect_to(log, store, app) as seq:
        both = edit(seq, ("insert", 7), ("delete", 7)), edit(seq, ("insert", 7))
        assert isinstance((await asyncio.gather(*both, return_exceptions=True))[1], RecordDeleted)


async def test_a_deletion_hides_no_clash_and_loses_no_race(embedded):
    await run(embedded, ("insert", 7))
    with pytest.raises(TrustViolation):
        await run(embedded, ("insert", 7), ("delete", 7))
    async with embedded.connect(app=app) as seq:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sequencer.Transaction, "_read", slowly(sequencer.Transaction._read))
            with pytest.raises(RecordNotFound):
                await edit(seq, ("race", 7))


def slowly(read):
    async def slow_read(*arguments):
        found = await read(*arguments)
        await asyncio.sleep(0)
        return found

    return slow_read


async def test_the_id_stays_used_after_a_rebuild_and_in_a_copy(deployment, tmp_path):
    await run(deployment, ("insert", 7))
    await run(deployment, ("delete", 7))
    await assert_gone(deployment)
    assert "r4:acme/7" not in await harm.contents(deployment)
    target = f"sqlite:///{tmp_path}/copy.db"
    async with harm.admin_of(deployment) as admin:
        await admin.rebuild()
        await admin.copy(target)
    await assert_gone(deployment)
    await assert_gone(type(deployment)("sqlite", target, target, deployment.name))


async def test_verify_sees_a_forgotten_deletion(embedded):
    await run(embedded, ("insert", 7), ("delete", 7))
    await harm.tamper(embedded, {"x4:acme/7": None})
    assert await harm.findings(embedded)


@pytest.mark.parametrize("first_lost", [1, 2])
async def test_a_resume_keeps_a_deletion_that_the_log_has_lost(embedded, release, first_lost):
    await run(embedded, ("insert", 7))
    await run(embedded, ("delete", 7))
    harm.delete(embedded, first_lost)
    async with harm.admin_of(embedded) as admin:
        await admin.resume("disk failed", margin=0)
    await harm.lose_store(embedded)
    assert "format version 2" in release.cli("next", "acme", "ticket", env=embedded.env).stderr
    await assert_gone(embedded)


async def test_a_resume_does_not_bring_back_what_another_history_has_deleted(embedded, tmp_path):
    await run(embedded, ("insert", 7))
    await run(embedded, ("update", 7))
    harm.delete(embedded, 2)
    other_store = f"sqlite:///{tmp_path}/other.db"
    await run(type(embedded)("sqlite", embedded.log, other_store, embedded.name), ("delete", 7))
    async with harm.admin_of(embedded) as admin:
        await admin.resume("failed over", margin=0)
    await assert_gone(embedded)


async def test_the_release_shares_the_log_until_a_record_is_deleted(embedded, release):
    await run(embedded, ("insert", 7))
    async with embedded.connect(app=app) as seq:
        await seq.execute("acme", "register", {}, idempotency_key="k", expected_wlog_offset=1)
    assert release.cli("next", "acme", "ticket", env=embedded.env).stdout == "1\n"
    assert release.cli("verify", env=embedded.env).returncode == 0
    await run(embedded, ("delete", 7))
    assert "format version 2" in release.cli("next", "acme", "ticket", env=embedded.env).stderr
