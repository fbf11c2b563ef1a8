"""A running sequencer over real servers that lose data, fill up, or go away."""

import asyncio
from contextlib import closing

import pytest
import redis

import sequencer
from testbed.postgres import PostgresServer
from testbed.redis import RedisServer

pytestmark = pytest.mark.servers

# With these settings each command is flushed at once, and the next one reads the store.
EAGER = {"cache_size": 1, "max_unflushed_events": 1, "retry_interval_seconds": 0.02}


@pytest.fixture
def server():
    with RedisServer() as server:
        yield server


def tell(server, *command):
    with closing(redis.Redis.from_url(server.url)) as client:
        return client.execute_command(*command)


async def take_round(seq):
    return [await seq.next(workspace, "ticket") for workspace in "abcd"]


@pytest.mark.parametrize("loss", ["FLUSHALL", "restart", "older snapshot"])
async def test_redis_heals_from_the_log(server, url_of, name, loss, caplog):
    caplog.set_level("INFO", "sequencer")
    async with sequencer.connect(
        url_of("kafka"), server.url, name=name, partitions=2, **EAGER
    ) as seq:
        await take_round(seq)
        if loss == "older snapshot":
            tell(server, "SAVE")
        for _ in range(3):
            await take_round(seq)
        caplog.clear()
        if loss == "FLUSHALL":
            tell(server, "FLUSHALL")
        else:
            server.kill()
            server.start()
        assert await take_round(seq) == [5] * 4
        assert "actualized" in caplog.text


async def test_redis_being_down_gives_busy_and_uses_no_number(server, embedded):
    async with sequencer.connect(embedded.log, server.url, timeout_seconds=1, **EAGER) as seq:
        await take_round(seq)
        server.kill()
        with pytest.raises(sequencer.Busy, match=str(server.port)):
            await take_round(seq)
        server.start()
        assert await take_round(seq) == [2] * 4


async def test_a_full_redis_gives_busy_until_it_has_room(server, embedded):
    async with sequencer.connect(embedded.log, server.url, timeout_seconds=1, **EAGER) as seq:
        told = [await seq.next("acme", "ticket")]
        tell(server, "CONFIG", "SET", "maxmemory", 1)
        with pytest.raises(sequencer.Busy, match="memory"):
            for _ in range(5):
                told.append(await seq.next("acme", "ticket"))
        tell(server, "CONFIG", "SET", "maxmemory", 0)
        assert await seq.next("acme", "ticket") == len(told) + 1


async def test_callers_ride_out_a_crash_of_postgresql():
    with PostgresServer() as server:
        async with sequencer.connect(server.url, timeout_seconds=60) as seq:
            under_way = asyncio.Event()

            async def take():
                numbers = []
                for turn in range(100):
                    numbers.append(await seq.next("acme", "ticket"))
                    if turn == 10:
                        under_way.set()
                return numbers

            callers = asyncio.gather(*(take() for _ in range(4)))
            await under_way.wait()
            server.kill()
            await asyncio.to_thread(server.start)
            assert sorted(n for numbers in await callers for n in numbers) == list(range(1, 401))
