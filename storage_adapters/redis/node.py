"""One Redis server: its connections, and the settings that it must have."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from redis import exceptions
from redis.asyncio import Connection

from storage_adapters.errors import StorageError
from storage_adapters.pool import Pool
from storage_adapters.redis.driver import RedisDriver, call, code_of, info
from storage_adapters.redis.url import Endpoint

_OLDEST_REDIS = 7  # Redis 7 is the first to refuse a whole script when memory is full.


class Redirection(NamedTuple):
    """A cluster node's answer to a command that it did not run."""

    #: MOVED: the slot has a new node. ASK: use that node once. TRYAGAIN: the keys are moving.
    code: str
    to: Endpoint


class Node:
    def __init__(self, driver: RedisDriver) -> None:
        self.address = driver.address
        self._driver = driver
        # Reads have their own pool, so that none waits while a flush is being sent.
        self._readers = Pool(driver, 4)
        self._writers = Pool(driver, 2)

    async def check(self) -> None:
        """Refuse a server that cannot be used safely."""
        version = (await self._readers.run(partial(info, b"server"))).get("redis_version")
        if version and int(version.partition(".")[0]) < _OLDEST_REDIS:
            raise StorageError(
                f"{self.address} runs Redis {version}; the store needs {_OLDEST_REDIS} or later"
            )
        await self._readers.run(self._refuse_eviction)

    async def run(self, command: Sequence[bytes], *, write: bool, asking: bool) -> Any:
        """The reply, or a `Redirection`. `asking` says that an ASK has led here."""

        async def work(connection: Connection) -> Any:
            if write:
                await self._refuse_eviction(connection)
            if asking:
                await call([b"ASKING"], connection)
            try:
                return await call(command, connection)
            except exceptions.ResponseError as error:
                # A redirection is not raised: the pool would drop the connection as broken.
                if redirection := self._redirection(error):
                    return redirection
                raise

        return await (self._writers if write else self._readers).run(work)

    async def close(self) -> None:
        await self._readers.close()
        await self._writers.close()

    async def _refuse_eviction(self, connection: Connection) -> None:
        policy = (await info(b"memory", connection)).get("maxmemory_policy", "")
        if policy.startswith("allkeys-"):
            raise StorageError(
                f"Redis at {self.address} has maxmemory-policy {policy}, which may evict part of "
                "the store; set it to noeviction"
            )

    def _redirection(self, error: Exception) -> Redirection | None:
        code, here = code_of(error), self._driver.endpoint
        if code in ("MOVED", "ASK"):
            host, _, port = str(error).split()[-1].rpartition(":")
            return Redirection(code, Endpoint(host or here.host, int(port)))
        return Redirection(code, here) if code == "TRYAGAIN" else None
