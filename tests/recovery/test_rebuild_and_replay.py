import asyncio

import pytest
import redis

import sequencer
from tests.recovery import harm
from tests.recovery.harm import admin_of, contents, fill, findings, is_clean, on_sql, tickets

NUMBERS = "n4:acme/"


class Interrupted(Exception):
    pass


async def test_rebuild_mends_wrong_missing_extra_and_undecodable_values(deployment):
    await harm.trade(deployment)
    right = await contents(deployment)
    wrong = {NUMBERS: b'{"order":5000}', "w4:acme/1": b"\xff", "w4:acme/2": None, "zz": b"1"}
    await harm.tamper(deployment, wrong)
    async with admin_of(deployment) as admin:
        assert {each.kind: each.count for each in (await admin.verify()).findings} == {
            "wrong_store_values": 2,
            "missing_store_values": 1,
            "extra_store_values": 1,
        }
        assert [each.checkpoint for each in await admin.rebuild()] == [7]
    assert await contents(deployment) == right


@pytest.mark.servers
@pytest.mark.parametrize("deployment", ["kafka"], indirect=True)
async def test_rebuild_mends_an_unreadable_checkpoint(deployment):
    await fill(deployment)
    with redis.Redis.from_url(deployment.store) as server:
        keys = server.scan_iter(f"*{deployment.name}*", count=10_000, _type="hash")
        async with harm.storage_of(deployment) as (_, store):
            digest = (await store.read(0, [])).checkpoint.digest.encode()
        [(key, field)] = [
            (key, field) for key in keys for field, v in server.hgetall(key).items() if digest in v
        ]
        server.hset(key, field, "noise")
    assert [each[1] for each in await findings(deployment)] == ["unreadable_store"]
    async with admin_of(deployment) as admin:
        await admin.rebuild()
    assert await tickets(deployment) == 11


@on_sql
@pytest.mark.parametrize("hole", [(4, 5), (9, 10)])
async def test_rebuild_and_replay_leave_the_store_of_a_damaged_log_alone(deployment, hole):
    await fill(deployment)
    before = await contents(deployment)
    harm.delete(deployment, *hole)
    async with admin_of(deployment) as admin:
        with pytest.raises(sequencer.StorageError, match="sequencer resume"):
            await admin.rebuild()
        with pytest.raises(sequencer.StorageError, match="sequencer verify"):
            await admin.replay(1)
    assert await contents(deployment) == before


async def test_an_interrupted_rebuild_repeats_no_number(embedded):
    await fill(embedded, 2500)

    def interrupt(task, done, total):
        if task.startswith("replaying") and done > 1500:
            raise Interrupted

    async with admin_of(embedded, progress=interrupt) as admin:
        with pytest.raises(Interrupted):
            await admin.rebuild()
        assert (await admin.status())[0].lag > 0
    assert await tickets(embedded) == 2501


async def test_rebuild_and_replay_beside_a_live_writer(deployment):
    issued, done = [], False
    async with deployment.connect(flush_interval_seconds=0.001) as seq:

        async def issue():
            while not done:
                issued.append(await seq.next("acme", "ticket"))

        issued.append(await seq.next("acme", "ticket"))
        writer = asyncio.create_task(issue())
        async with admin_of(deployment) as admin:
            for _ in range(3):
                await admin.rebuild()
                assert [each.differed for each in await admin.replay(1)] == [0]
        done = True
        await writer
    assert issued == list(range(1, len(issued) + 1))
    assert len(issued) > 2
    assert await is_clean(deployment)


async def test_replay_mends_what_its_events_touched_and_a_dry_run_only_shows_it(deployment):
    await fill(deployment)
    wrong = {NUMBERS: b'{"wlog_offset":10,"ticket":3}', "w4:acme/2": b"7", "w4:acme/9": b"?"}
    await harm.tamper(deployment, wrong)
    async with admin_of(deployment) as admin:
        [shown] = await admin.replay(5, dry_run=True)
        assert (await contents(deployment)).items() > wrong.items()
        assert await admin.replay(5) == [shown]
    assert [(each.key, each.log) for each in shown.differences] == [
        (NUMBERS, '{"wlog_offset":10,"ticket":10}'),
        ("w4:acme/9", "9"),
    ]
    assert await tickets(deployment) == 11


async def test_replay_never_lowers_a_counter_or_skips_events(embedded):
    await fill(embedded)
    await harm.lose_store(embedded)
    async with admin_of(embedded) as admin:
        [report] = await admin.replay(8)
        assert (report.first, report.last, len(await contents(embedded))) == (1, 10, 11)
        await harm.tamper(embedded, {NUMBERS: b'{"wlog_offset":2,"ticket":70}'})
        [report] = await admin.replay(8)
    assert [each.action for each in report.differences] == ["kept"]
    assert (await contents(embedded))[NUMBERS] == b'{"wlog_offset":10,"ticket":70}'
