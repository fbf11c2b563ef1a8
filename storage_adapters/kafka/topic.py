"""A client for one topic, which finds its brokers and notices if the topic is replaced."""

import asyncio
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, TypeVar

from aiokafka.errors import LeaderNotAvailableError, UnknownTopicOrPartitionError

from storage_adapters.errors import InvalidInput, LogMismatch
from storage_adapters.kafka.connections import Connection, Connections
from storage_adapters.kafka.failures import DRIVER_ERRORS, is_passing, raise_for, translate
from storage_adapters.kafka.metadata import Host, Layout, LayoutRequest
from storage_adapters.kafka.records import require_partitions
from storage_adapters.kafka.settings import Settings

T = TypeVar("T")
_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")
_FIRST_PAUSE_SECONDS = 0.01
_MAX_PAUSE_SECONDS = 0.25


class Topic:
    def __init__(self, settings: Settings, name: str, timeout_seconds: float) -> None:
        if not _NAME.fullmatch(name):
            raise InvalidInput(
                f"{name[:300]!r} cannot be a Kafka topic: use a name of up to 249 ASCII letters, "
                "digits, dots, underscores and hyphens"
            )
        self.name = name
        self.where = f"topic {name} at {settings.address}"
        self.timeout_seconds = timeout_seconds
        #: The latest layout in which the topic exists. The first fixes its identity.
        self.layout: Layout | None = None
        self._is_stale = True
        self._hosts = list(settings.hosts)
        self._connections = Connections(settings, timeout_seconds)
        self._layout_request = LayoutRequest(name)

    async def persist(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Repeat `attempt` through passing failures, such as an election, until the deadline."""
        failure: BaseException = TimeoutError()
        pause_seconds = _FIRST_PAUSE_SECONDS
        try:
            async with asyncio.timeout(self.timeout_seconds):
                while True:
                    try:
                        return await attempt()
                    except DRIVER_ERRORS as error:
                        failure, self._is_stale = error, True
                    if not is_passing(failure):
                        break
                    await asyncio.sleep(pause_seconds)
                    pause_seconds = min(2 * pause_seconds, _MAX_PAUSE_SECONDS)
        except TimeoutError:
            self._is_stale = True
        # Only now: a broker that has just started may not have heard of the topic yet.
        if self.layout and isinstance(failure, UnknownTopicOrPartitionError):
            raise LogMismatch(f"{self.where} was deleted while in use; restore it")
        raise translate(failure, self.where) from failure

    async def describe(self) -> Layout:
        """Ask whichever broker answers."""
        hosts = list(self._hosts)
        for host in hosts:
            try:
                # A frozen broker must leave time for the next.
                async with (
                    asyncio.timeout(self.timeout_seconds / min(len(hosts), 3)),
                    self._connections.to(host) as connection,
                ):
                    layout: Layout = (await connection.ask(self._layout_request))[0]
                break
            except DRIVER_ERRORS as error:
                self._hosts.sort(key=host.__eq__)
                if host == hosts[-1] or not is_passing(error):
                    raise translate(error, self.where) from error
        self._hosts += [broker for broker in layout.brokers if broker not in self._hosts]
        return layout

    async def locate(self) -> Layout:
        if self._is_stale or self.layout is None:
            return self._adopt(await self.describe())
        return self.layout

    @asynccontextmanager
    async def connect(self, host: Host | None) -> AsyncIterator[Connection]:
        if host is None:
            raise LeaderNotAvailableError
        async with self._connections.to(host) as connection:
            yield connection

    async def ask(self, connection: Connection, request: Any) -> Any:
        """The answer to `request`, once it is certain to be about the same topic as before.

        Requests name a topic, not its ID, and a recreated topic can reach the same offsets.
        """
        try:
            answer, layout = await connection.ask(request, self._layout_request)
            self._adopt(layout)
        except BaseException:
            self._is_stale = True
            raise
        return answer

    async def close(self) -> None:
        await self._connections.close()

    def _adopt(self, layout: Layout) -> Layout:
        raise_for(layout.error_code)
        if self.layout:
            if layout.topic_id != self.layout.topic_id:
                raise LogMismatch(
                    f"{self.where} was deleted and recreated while in use, so its events are "
                    "gone; restore it"
                )
            require_partitions(len(self.layout.partitions), len(layout.partitions), self.where)
        self.layout, self._is_stale = layout, False
        return layout
