"""A client for one topic, which finds its brokers and notices if the topic is replaced."""

import asyncio
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, TypeVar

from aiokafka.errors import LeaderNotAvailableError, UnknownTopicOrPartitionError

from storage_adapters.errors import InvalidInput, LogMismatch, Unavailable
from storage_adapters.kafka.client.cluster import Cluster
from storage_adapters.kafka.client.connections import BrokerConnection, pool_for
from storage_adapters.kafka.client.failures import (
    DRIVER_ERRORS,
    Throttled,
    is_retriable,
    raise_for,
    translate,
)
from storage_adapters.kafka.client.metadata import Address, MetadataRequest, TopicMetadata
from storage_adapters.kafka.records import require_partitions
from storage_adapters.pool import Pool

T = TypeVar("T")
_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")
_FIRST_PAUSE_SECONDS = 0.01
_MAX_PAUSE_SECONDS = 0.25
# A quota is measured over 11 s by default, and can hold a reader back for about as long.
_MAX_THROTTLED_SECONDS = 60.0


class Topic:
    def __init__(self, cluster: Cluster, name: str, timeout_seconds: float) -> None:
        if not _NAME.fullmatch(name):
            raise InvalidInput(
                f"{name[:300]!r} cannot be a Kafka topic: use a name of up to 249 ASCII letters, "
                "digits, dots, underscores and hyphens"
            )
        self.cluster = cluster
        self.name = name
        self.where = f"topic {name} at {cluster.address}"
        self.timeout_seconds = timeout_seconds
        #: The latest metadata in which the topic exists. The first fixes its identity.
        self.metadata: TopicMetadata | None = None
        self._is_stale = True
        self._hosts = list(cluster.hosts)
        self._pools: dict[Address, Pool[BrokerConnection]] = {}
        self._closed = False
        self._metadata_request = MetadataRequest(name)

    async def retry(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Repeat `attempt` through retriable failures, such as an election, until the deadline.

        A broker that throttles is alive, so the deadline starts anew after the pause it asks for.
        """
        clock = asyncio.get_running_loop().time
        patient_until = clock() + _MAX_THROTTLED_SECONDS
        failure: BaseException = TimeoutError()
        pause_seconds = _FIRST_PAUSE_SECONDS
        try:
            async with asyncio.timeout(self.timeout_seconds) as deadline:
                while True:
                    try:
                        return await attempt()
                    except DRIVER_ERRORS as error:
                        failure, self._is_stale = error, True
                    if not is_retriable(failure):
                        break
                    if isinstance(failure, Throttled):
                        pause_seconds = max(failure.seconds, _MAX_PAUSE_SECONDS)
                        resume_at = min(clock() + pause_seconds, patient_until)
                        deadline.reschedule(resume_at + self.timeout_seconds)
                    await asyncio.sleep(pause_seconds)
                    pause_seconds = min(2 * pause_seconds, _MAX_PAUSE_SECONDS)
        except TimeoutError:
            self._is_stale = True
        # A broker that has just started may not know the topic, so this waited for the deadline.
        if self.metadata and isinstance(failure, UnknownTopicOrPartitionError):
            raise LogMismatch(f"{self.where} was deleted while in use; restore it")
        raise translate(failure, self.where) from failure

    async def describe(self) -> TopicMetadata:
        """Ask whichever broker answers."""
        hosts = list(self._hosts)
        for host in hosts:
            try:
                # A frozen broker must leave time for the next.
                async with (
                    asyncio.timeout(self.timeout_seconds / min(len(hosts), 3)),
                    self.connect(host) as connection,
                ):
                    metadata: TopicMetadata = (await connection.ask(self._metadata_request))[0]
                break
            except DRIVER_ERRORS as error:
                self._hosts.sort(key=host.__eq__)
                if host == hosts[-1] or not is_retriable(error):
                    raise translate(error, self.where) from error
        self._hosts += [broker for broker in metadata.brokers if broker not in self._hosts]
        return metadata

    async def locate(self) -> TopicMetadata:
        if self._is_stale or self.metadata is None:
            return self._adopt(await self.describe())
        return self.metadata

    async def count_partitions(self) -> int:
        return len((await self.retry(self.locate)).partitions)

    @asynccontextmanager
    async def connect(self, host: Address | None) -> AsyncIterator[BrokerConnection]:
        if host is None:
            raise LeaderNotAvailableError
        if self._closed:
            raise Unavailable(f"the connection to {self.where} is closed")
        if host not in self._pools:
            self._pools[host] = pool_for(self.cluster, host, self.timeout_seconds)
        async with self._pools[host].deadline(), self._pools[host].borrow() as connection:
            yield connection

    async def ask(self, connection: BrokerConnection, request: Any) -> Any:
        """The answer to `request`, once it is certain to be about the same topic as before.

        Requests name a topic, not its ID, and a recreated topic can reach the same offsets.
        """
        try:
            answer, metadata = await connection.ask(request, self._metadata_request)
            self._adopt(metadata)
        except BaseException:
            self._is_stale = True
            raise
        return answer

    async def close(self) -> None:
        self._closed = True
        for pool in self._pools.values():
            await pool.close()

    def _adopt(self, metadata: TopicMetadata) -> TopicMetadata:
        raise_for(metadata.error_code)
        if self.metadata:
            if metadata.topic_id != self.metadata.topic_id:
                raise LogMismatch(
                    f"{self.where} was deleted and recreated while in use, so its events are "
                    "gone; restore it"
                )
            require_partitions(len(self.metadata.partitions), len(metadata.partitions), self.where)
        self.metadata, self._is_stale = metadata, False
        return metadata
