"""Connections to whichever server the sentinels call the primary."""

from functools import partial

from redis import exceptions
from redis.asyncio import Connection

from storage_adapters.errors import SequencerError, StorageError, Unavailable
from storage_adapters.redis.driver import RedisDriver, call, first_answer, info
from storage_adapters.redis.url import Endpoint, RedisUrl


class PrimaryDriver(RedisDriver):
    """Asks the sentinels for each new connection. They end the old ones at a failover."""

    def __init__(self, url: RedisUrl, service: str, timeout_seconds: float) -> None:
        super().__init__(url, url.endpoints[0], timeout_seconds)
        self.address = url.address
        self._service = service
        self._sentinels = url.endpoints.copy()

    async def connect(self) -> Connection:
        self.endpoint = await first_answer(self._sentinels, self._primary, self.timeout_seconds)
        return await super().connect()

    def is_alive(self, connection: Connection) -> bool:
        # A former primary that the sentinels cannot reach goes on answering from an old state.
        return super().is_alive(connection) and (connection.host, connection.port) == self.endpoint

    async def _primary(self, sentinel: Endpoint, seconds: float) -> Endpoint:
        question = [b"SENTINEL", b"GET-MASTER-ADDR-BY-NAME", self._service.encode()]
        driver = _SentinelDriver(self._url, sentinel, seconds / 2)
        named = await driver.ask(partial(call, question))
        if named is None:
            raise StorageError(f"the sentinel at {driver.address} knows no such service")
        driver_of_primary = RedisDriver(
            self._url, Endpoint(named[0].decode(), int(named[1])), seconds / 2
        )
        # A sentinel that is cut off from the others may name a former primary.
        if (await driver_of_primary.ask(partial(info, b"replication"))).get("role") != "master":
            raise Unavailable(f"Redis at {driver_of_primary.address} is not the primary any more")
        return driver_of_primary.endpoint


class _SentinelDriver(RedisDriver):
    def __init__(self, url: RedisUrl, endpoint: Endpoint, timeout_seconds: float) -> None:
        super().__init__(url, endpoint, timeout_seconds)
        self._login = url.sentinel_login

    def translate(self, error: Exception) -> SequencerError:
        if isinstance(error, exceptions.AuthenticationError):
            return StorageError(
                f"the sentinel at {self.address} refused the login; "
                "check ?sentinel_password= and ?sentinel_username="
            )
        if "unknown command" in str(error):
            return StorageError(f"{self.address} is not a sentinel; start its URL with redis://")
        return super().translate(error)
