"""`follow` on real logs: by every way in, and through copies, seals and resumes."""

import asyncio
from contextlib import aclosing

import pytest

import sequencer
from storage_adapters.copy_marks import UNFINISHED, set_copy_mark
from storage_adapters.kafka.records import encode_append
from tests.recovery import harm
from tests.recovery.harm import admin_of, fill, on_sql, storage_of, tickets
from tests.support.chains import chain
from tests.support.serving import in_front_of


async def read(connecting, after=None, **options):
    """The batches, and the error that ended them."""
    batches = []
    async with connecting as seq:
        try:
            async for batch in seq.follow(after, **{"wait": False} | options):
                batches.append(batch)
        except sequencer.StorageError as error:
            return batches, error
    return batches, None


def offsets(batches):
    return [event.plog_offset for batch in batches for event in batch.events]


async def test_a_follower_gets_what_another_connection_writes(log_url, name):
    settings = {"name": name, "partitions": 3}
    async with sequencer.connect(log_url, "memory://", **settings) as seq:
        rival = seq
        if log_url != "memory://":
            rival = await sequencer.connect(log_url, "memory://", **settings)
        writing = asyncio.gather(*(rival.next(n % 5, "ticket") for n in range(100)))
        seen = {str(n): [] for n in range(5)}
        async with aclosing(seq.follow(batch_size=7)) as batches:
            while sum(map(len, seen.values())) < 100:
                for event in (await anext(batches)).events:
                    seen[event.workspace].append(event.result)
        await writing
        await rival.close()
    assert list(seen.values()) == [list(range(1, 21))] * 5


@pytest.mark.parametrize("through_server", [False, True])
async def test_a_blocking_follower(embedded, through_server):
    def use(url):
        with sequencer.connect_blocking(url, name=embedded.name) as seq:
            seq.next("acme", "ticket")
            batches = seq.follow()
            first = next(batches)
            seq.next("acme", "ticket")
            return offsets([first, next(batches), *seq.follow(first.position, wait=False)])

    async with in_front_of(embedded.connect()) as url:
        assert await asyncio.to_thread(use, url if through_server else embedded.log) == [1, 2, 2]


@pytest.mark.servers
@pytest.mark.parametrize("deployment", ["kafka"], indirect=True)
async def test_a_kafka_record_that_lost_is_never_shown(deployment):
    await fill(deployment, 1)
    async with storage_of(deployment) as (log, _):
        stale = await log.head(0)
        await tickets(deployment)
        [before], _ = await read(deployment.connect())
        await log._logs[0]._raw.send(encode_append(1, stale, chain(3, stale, writer="loser")))
    assert await read(deployment.connect(), before.position) == ([], None)
    await tickets(deployment)
    batches, _ = await read(deployment.connect(), batch_size=1)
    assert [batch.events[0].result for batch in batches] == [1, 2, 3]


async def test_a_sealed_log_gives_all_events_and_the_position_works_in_its_copy(
    deployment, tmp_path, reach
):
    for workspace in ("a", "b"):  # The third partition holds only its seal.
        await tickets(deployment, 3, workspace, partitions=3)
    target = f"sqlite:///{tmp_path}/copy.db"
    async with admin_of(deployment) as admin:
        await admin.copy(target, seal=True)
    for wait in (False, True):
        source = reach(deployment.connect(partitions=3))
        batches, error = await read(source, batch_size=3, wait=wait)
        assert len(offsets(batches)) == 6
        assert isinstance(error, sequencer.LogSealed) and "copy.db" in str(error)
    async with sequencer.connect(target, name=deployment.name) as seq:
        await seq.next("a", "ticket")
        [batch] = [batch async for batch in seq.follow(batches[-1].position, wait=False)]
    assert [(event.workspace, event.result) for event in batch.events] == [("a", 4)]


@pytest.mark.servers
async def test_a_position_moves_to_kafka(embedded, url_of):
    await fill(embedded, 5)
    [early, _], _ = await read(embedded.connect(), batch_size=3)
    async with admin_of(embedded) as admin:
        await admin.copy(url_of("kafka"), "memory://")
    copy = sequencer.connect(url_of("kafka"), "memory://", name=embedded.name)
    assert offsets((await read(copy, early.position))[0]) == [4, 5]


async def test_a_copy_that_has_not_come_so_far_is_no_mismatch(embedded):
    await fill(embedded, 5)
    [batch], _ = await read(embedded.connect())
    harm.delete(embedded, 4)
    async with storage_of(embedded) as (log, _):
        await set_copy_mark(log, 0, UNFINISHED)
    _, error = await read(embedded.connect(timeout_seconds=0.01), batch.position)
    assert isinstance(error, sequencer.Unavailable) and "has not reached" in str(error)


async def test_a_log_that_was_spread_anew_is_followed_from_the_start(embedded, tmp_path):
    await fill(embedded, 5)
    [batch], _ = await read(embedded.connect())
    target = f"sqlite:///{tmp_path}/spread.db"
    async with admin_of(embedded) as admin:
        await admin.copy(target, partitions=4)
    batches, error = await read(sequencer.connect(target, name=embedded.name), batch.position)
    assert not batches and isinstance(error, sequencer.LogMismatch) and "spread" in str(error)
    batches, _ = await read(sequencer.connect(target, name=embedded.name))
    assert [event.result for event in batches[0].events] == [1, 2, 3, 4, 5]


@on_sql
@pytest.mark.parametrize("batch_size", [1, 4, 1000])
async def test_damage_stops_a_follower_until_a_resume_gives_it_up(deployment, batch_size, caplog):
    await fill(deployment, 12)
    inside = (await read(deployment.connect(), batch_size=5))[0][0].position
    harm.delete(deployment, 4, 8)
    harm.alter(deployment, 9, "ticket", "tickle")
    batches, error = await read(deployment.connect(), batch_size=batch_size)
    assert offsets(batches) == [1, 2, 3] and "4 to 8 are missing" in str(error)
    async with admin_of(deployment) as admin:
        await admin.resume("bad sector")
    rest, error = await read(deployment.connect(), batches[-1].position, batch_size=batch_size)
    assert offsets(rest) == [10, 11, 12, 13] and error is None
    assert (rest[-1].events[-1].command, rest[-1].lost) == ("sequencer.resume", [(0, 4, 9)])
    assert "passed events 4 to 9" in caplog.text
    assert isinstance((await read(deployment.connect(), inside))[1], sequencer.LogMismatch)


async def test_a_resume_does_not_hide_that_a_follower_saw_a_lost_tail(embedded):
    await fill(embedded, 6)
    [safe, ahead], _ = await read(embedded.connect(), batch_size=3)
    harm.delete(embedded, 5)
    async with admin_of(embedded) as admin:
        await admin.resume("restored", margin=2)
    assert isinstance((await read(embedded.connect(), ahead.position))[1], sequencer.LogMismatch)
    [batch], _ = await read(embedded.connect(), safe.position, commands=["next"])
    assert (offsets([batch]), batch.lost) == ([4], [(0, 5, 8)])


async def test_the_admins_follow_never_skips_in_silence(embedded):
    await fill(embedded, 6)
    async with admin_of(embedded) as admin:
        with pytest.raises(sequencer.LogMismatch, match="ends at 6"):
            await anext(admin.log().follow(8))
        running = admin.log().follow(5)
        assert [(await anext(running)).result for _ in range(2)] == [5, 6]
        harm.delete(embedded, 6)
        with pytest.raises(sequencer.LogMismatch, match="seen event 6"):
            await anext(running)
        harm.delete(embedded, 2, 3)
        with pytest.raises(sequencer.LogDamaged, match="2 to 3 are missing"):
            await anext(admin.log().follow(2))
        async with aclosing(admin.log().follow(4)) as events:
            assert [(await anext(events)).result for _ in range(2)] == [4, 5]


async def test_the_admins_follow_keeps_to_its_workspace_and_ends_at_a_seal(embedded, tmp_path):
    for workspace in ("acme", "other", "acme"):
        await tickets(embedded, 1, workspace)
    async with admin_of(embedded) as admin:
        await admin.copy(f"sqlite:///{tmp_path}/copy.db", seal=True)
        for workspace, first, expected in [
            ("acme", 1, [1, 3]),
            (None, 3, [3, 4]),
            (None, None, []),
        ]:
            seen = []
            with pytest.raises(sequencer.LogSealed, match=r"copy\.db"):
                async for event in admin.log(workspace=workspace).follow(first):
                    seen.append(event.plog_offset)
            assert seen == expected
