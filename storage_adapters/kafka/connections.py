"""A few connections to each broker, each used by one caller at a time.

aiokafka's producer and consumer hide whether a record was sent, create missing topics, and read
ahead. Its connections do none of that.
"""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from aiokafka.conn import AIOKafkaConnection

from storage_adapters.errors import Unavailable
from storage_adapters.kafka.metadata import Host
from storage_adapters.kafka.settings import Settings

# A broker serves a connection's requests one by one, so partitions that shared one would queue.
MAX_CONNECTIONS_PER_BROKER = 8
# Below the four minutes after which some load balancers drop a connection without a word.
_MAX_IDLE_MS = 180_000


class Connection:
    def __init__(self, driver: Any, transport: asyncio.WriteTransport) -> None:
        self._driver = driver
        self._transport = transport

    @property
    def is_open(self) -> bool:
        return bool(self._driver.connected())

    async def ask(self, *requests: Any) -> list[Any]:
        """Send all at once, for one round trip. The broker handles them in this order."""
        pending = []
        try:
            for request in requests:
                pending.append(self._driver.send(request))
        finally:
            answers = await asyncio.gather(*pending, return_exceptions=True)
        for answer in answers:
            if isinstance(answer, BaseException):
                raise answer
        return answers

    def abort(self) -> "asyncio.Future[None]":
        closed: asyncio.Future[None] = self._driver.close()
        self._transport.abort()  # A polite close would wait for a frozen broker.
        return closed


class Connections:
    def __init__(self, settings: Settings, timeout_seconds: float) -> None:
        self._settings = settings
        self._timeout_seconds = timeout_seconds
        self._slots: defaultdict[Host, asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(MAX_CONNECTIONS_PER_BROKER)
        )
        self._idle: defaultdict[Host, list[Connection]] = defaultdict(list)
        self._all: set[Connection] = set()
        self._closed = False

    @asynccontextmanager
    async def to(self, host: Host) -> AsyncIterator[Connection]:
        async with self._slots[host]:
            connection = self._reuse(host) or await self._connect(host)
            try:
                self._require_open()
                yield connection
            except BaseException:
                self._drop(connection)  # An answer may still be on its way.
                raise
            self._idle[host].append(connection)

    async def close(self) -> None:
        self._closed = True
        closing = [connection.abort() for connection in self._all]
        self._all.clear()
        self._idle.clear()
        if closing:
            await asyncio.wait(closing, timeout=self._timeout_seconds)

    def _require_open(self) -> None:
        if self._closed:
            raise Unavailable(f"the connection to {self._settings.address} was closed")

    def _reuse(self, host: Host) -> Connection | None:
        while self._idle[host]:
            connection = self._idle[host].pop()
            if connection.is_open:
                return connection
            self._drop(connection)
        return None

    async def _connect(self, host: Host) -> Connection:
        self._require_open()
        driver = AIOKafkaConnection(
            *host,
            client_id="plog-sequencer",
            request_timeout_ms=self._timeout_seconds * 1000,
            max_idle_ms=_MAX_IDLE_MS,
            **self._settings.security,
        )
        _, writer = await driver.connect()
        connection = Connection(driver, writer.transport)
        self._all.add(connection)
        return connection

    def _drop(self, connection: Connection) -> None:
        self._all.discard(connection)
        connection.abort()
