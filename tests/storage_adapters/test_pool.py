"""Idle connections that something on the way has dropped without telling either end."""

import asyncio
import time
from contextlib import suppress
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest

import sequencer
from storage_adapters import pool
from storage_adapters.errors import Unavailable
from storage_adapters.ports import Options, Snapshot
from storage_adapters.urls import open_store

pytestmark = pytest.mark.servers


class Gateway:
    """Passes bytes on, except on the connections that it has forgotten."""

    def __init__(self, server):
        self.server, self.known, self.tasks = server, set(), []

    async def serve(self, from_client, to_client):
        async def relay(reader, writer):
            try:
                with suppress(ConnectionError):
                    while data := await reader.read(65536):
                        if to_client in self.known:
                            writer.write(data)
            finally:
                writer.close()

        self.known.add(to_client)
        address = (self.server.hostname, self.server.port)
        from_server, to_server = await asyncio.open_connection(*address)
        for ends in [(from_client, to_server), (from_server, to_client)]:
            self.tasks.append(asyncio.create_task(relay(*ends)))


@pytest.fixture(params=["postgres", "redis"])
async def gateway(request, url_of):
    url = url_of(request.param)
    gateway = Gateway(urlsplit(url))
    async with await asyncio.start_server(gateway.serve, "127.0.0.1", 0) as listener:
        place = "{}:{}".format(*listener.sockets[0].getsockname())
        gateway.url = url.replace(gateway.server.netloc.rpartition("@")[2], place)
        yield gateway
        for task in gateway.tasks:
            task.cancel()
        await asyncio.gather(*gateway.tasks, return_exceptions=True)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=time.time(), time=lambda: clock.now)
    monkeypatch.setattr(pool, "time", clock)
    return clock


async def test_a_process_that_was_frozen_gets_its_next_number(gateway, url_of, name, clock):
    log = url_of("sqlite") if gateway.url.startswith("redis") else gateway.url
    # The call would be over before any wait for a dead connection is.
    settings = {"timeout_seconds": 8, "storage_timeout_seconds": 30, "cache_size": 1}
    async with sequencer.connect(log, gateway.url, name=name, partitions=4, **settings) as seq:
        assert await asyncio.gather(*[seq.next(w, "ticket") for w in "abcdefgh"]) == [1] * 8
        gateway.known.clear()
        clock.now += 3600
        assert [await seq.next(workspace, "ticket") for workspace in "az"] == [2, 1]


async def test_one_time_out_rids_the_pool_of_all_dead_connections(gateway, name, clock):
    store = await open_store(gateway.url, Options(name=name, timeout_seconds=1))
    try:
        await asyncio.gather(*[store.read(0, []) for _ in range(3)])
        assert len(gateway.known) > 1
        gateway.known.clear()
        with pytest.raises(Unavailable, match="did not answer"):
            await store.read(0, [])
        assert await store.read(0, []) == Snapshot()
    finally:
        await store.close()
