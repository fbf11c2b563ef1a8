"""Takes each command to the server that has its keys. A lone server is a cluster of one node.

A cluster puts each key into one of 16,384 slots, by the part in braces, and gives each slot to a
primary. The map of slots that is kept here may be out of date: a node that is asked wrongly says
so, and one that is gone makes us ask the others.
"""

import asyncio
import random
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from redis.crc import key_slot

from storage_adapters.clocks import monotonic
from storage_adapters.errors import InvalidInput, StorageError, Unavailable
from storage_adapters.redis.driver import RedisDriver, call, first_answer, info
from storage_adapters.redis.node import Node, Redirection
from storage_adapters.redis.sentinel import PrimaryDriver
from storage_adapters.redis.url import Endpoint, RedisUrl

_RETRY_SECONDS = 0.02


class Cluster:
    def __init__(self, url: RedisUrl, timeout_seconds: float) -> None:
        self.address = url.address
        self._url = url
        self._timeout_seconds = timeout_seconds
        #: Where a slot's commands go while its primary is unknown.
        self._home = url.endpoints[0]
        self._primaries: dict[int, Endpoint] = {}
        #: The nodes to ask for the map, replicas included. A lone server has none.
        self._members: set[Endpoint] = set()
        self._nodes: dict[Endpoint, Node] = {}
        self._mapping = asyncio.Lock()
        self._mapped_at = 0.0
        self._closed = False

    async def open(self) -> None:
        """Find the servers, and refuse any that cannot be used safely."""
        if not self._url.service:
            await first_answer(self._url.endpoints.copy(), self._enter, self._timeout_seconds)
        for endpoint in set(self._primaries.values()) or {self._home}:
            await self._node(endpoint).check()

    async def run(self, key: bytes, command: Sequence[bytes], *, write: bool = False) -> Any:
        """Run a command whose keys share the slot of `key`. It may be sent more than once."""
        slot = key_slot(key)
        give_up = monotonic() + self._timeout_seconds
        endpoint, asking, redirected = self._primary(slot), False, False
        while True:
            try:
                reply = await self._node(endpoint).run(command, write=write, asking=asking)
            except Unavailable:
                await self._refresh(suspect=endpoint)
                if self._primary(slot) == endpoint or monotonic() >= give_up:
                    raise
                endpoint, asking = self._primary(slot), False
                continue
            if not isinstance(reply, Redirection):
                return reply
            if monotonic() >= give_up:
                raise Unavailable(
                    f"Redis at {self.address} is still moving slot {slot}; if nobody is "
                    "resharding, finish the move with `redis-cli --cluster fix`"
                )
            if redirected:
                await asyncio.sleep(_RETRY_SECONDS)
            if reply.code == "MOVED":
                await self._refresh(suspect=endpoint)
                self._primaries[slot] = reply.to
            asking, redirected = reply.code == "ASK", True
            endpoint = reply.to if asking else self._primary(slot)

    async def close(self) -> None:
        self._closed = True
        while self._nodes:
            await self._nodes.popitem()[1].close()

    def _primary(self, slot: int) -> Endpoint:
        return self._primaries.get(slot, self._home)

    def _node(self, endpoint: Endpoint) -> Node:
        if self._closed:
            raise Unavailable(f"{self.address} is closed")
        if endpoint not in self._nodes:
            url, seconds = self._url, self._timeout_seconds
            self._nodes[endpoint] = Node(
                PrimaryDriver(url, url.service, seconds)
                if url.service
                else RedisDriver(url, endpoint, seconds)
            )
        return self._nodes[endpoint]

    async def _enter(self, endpoint: Endpoint, seconds: float) -> None:
        server = await RedisDriver(self._url, endpoint, seconds).ask(partial(info, b"server"))
        mode = server.get("redis_mode") or server.get("server_mode")  # Valkey says the latter.
        self._home = endpoint
        if mode == "cluster":
            self._members = {endpoint}
            # A user without the right to read the map still finds its way by redirections.
            with suppress(StorageError):
                await self._read_map(endpoint, seconds)
        elif mode == "sentinel":
            raise InvalidInput(f"{endpoint} is a sentinel; use redis+sentinel://{endpoint}/SERVICE")
        elif len(self._url.endpoints) > 1:
            raise InvalidInput(f"{endpoint} is not part of a cluster, so its URL names one host")

    async def _refresh(self, suspect: Endpoint) -> None:
        """Read the map again, if anybody gives it. Calls that wait together share one reading."""
        if not self._members:
            return
        wanted_at = monotonic()
        async with self._mapping:
            if self._closed or self._mapped_at > wanted_at:
                return
            # The nodes are asked in random order, so that one with an old map cannot always win.
            others = list({*self._members, *self._url.endpoints} - {suspect})
            random.SystemRandom().shuffle(others)
            with suppress(StorageError):
                await first_answer([*others, suspect], self._read_map, self._timeout_seconds)
            self._mapped_at = monotonic()

    async def _read_map(self, endpoint: Endpoint, seconds: float) -> None:
        driver = RedisDriver(self._url, endpoint, seconds)
        primaries: dict[int, Endpoint] = {}
        members: set[Endpoint] = set()
        for first, last, *servers in await driver.ask(partial(call, [b"CLUSTER", b"SLOTS"])):
            # An empty host means the node that was asked.
            shard = [
                Endpoint(host.decode() if host else endpoint.host, port)
                for host, port, *_ in servers
            ]
            primaries |= dict.fromkeys(range(first, last + 1), shard[0])
            members.update(shard)
        if not members:
            raise Unavailable(f"Redis at {driver.address} knows of no slots")
        self._primaries, self._members, self._home = primaries, members, endpoint
        for gone in [self._nodes.pop(known) for known in self._nodes.keys() - members]:
            await gone.close()
