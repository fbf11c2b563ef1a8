from contextlib import aclosing

import pytest

import sequencer
from tests.recovery import harm
from tests.recovery.harm import admin_of, fill, on_sql, tickets


async def offsets(*lookups):
    return [event and event.plog_offset for event in [await lookup for lookup in lookups]]


async def test_queries_by_offset_and_workspace(deployment):
    await fill(deployment, 30)
    await tickets(deployment, 2, "ticket")  # A name that the other events hold too.
    await tickets(deployment, 30)
    async with admin_of(deployment) as admin:
        log, few = admin.log(), admin.log(workspace="ticket")
        assert await offsets(log.get(7), log.get(0), log.get(63)) == [7, None, None]
        assert await offsets(log.first(), log.last(), few.first(), few.last()) == [1, 62, 31, 32]
        assert await offsets(log.next_after(7), log.next_after(62), few.get(7)) == [8, None, None]
        assert await offsets(log.previous_before(7), few.previous_before(31)) == [6, None]
        assert [event.result async for event in log.range(29, 33)] == [29, 30, 1, 2, 31]
        assert [await log.count(), await log.count(60), await few.count()] == [62, 3, 2]
        found = await few.statistics()
    assert (found.events, found.first_offset, found.last_offset) == (2, 31, 32)
    assert sum(found.commands.values()) == 2


@on_sql
async def test_queries_step_over_a_hole(deployment):
    await fill(deployment, 30)
    harm.delete(deployment, 3, 28)
    async with admin_of(deployment) as admin:
        log = admin.log()
        assert await offsets(log.get(3), log.next_after(2), log.previous_before(29)) == [
            None,
            29,
            2,
        ]
        assert await log.count() == 4


async def test_follow_yields_events_as_they_come(deployment):
    await fill(deployment, 2)
    async with admin_of(deployment) as admin, aclosing(admin.log().follow(2)) as events:
        assert (await anext(events)).result == 2
        await tickets(deployment)
        assert (await anext(events)).result == 3


async def test_several_partitions_need_a_choice(embedded):
    await fill(embedded, partitions=4)
    async with admin_of(embedded) as admin:
        assert (await admin.log(workspace="acme").last()).result == 10
        for log in (admin.log(), admin.log(4)):
            with pytest.raises(sequencer.InvalidInput, match="partition"):
                await log.last()
    with pytest.raises(sequencer.Closed):
        await admin.status()
