"""aiokafka's consumer on one topic, with deadlines and this library's errors."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.protocol.fetch import FetchRequest

from storage_adapters.kafka.client.compression import unpack_batches
from storage_adapters.kafka.client.failures import DRIVER_ERRORS, is_retriable, translate
from storage_adapters.kafka.client.partition import BrokerPartition
from storage_adapters.kafka.client.topic import Topic
from storage_adapters.loggers import logger

_POLL_RECORDS = 2000
_POLL_MS = 1000
# A partition that is resumed waits for the fetch that is under way.
_FETCH_WAIT_MS = 100
_RETRY_SECONDS = 0.5
_COMMIT_SECONDS = 2.0
# A member learns of a rebalance from its next heartbeat.
_HEARTBEAT_MS = 500
_REBALANCE_MS = 20_000
# A group's leader that has asked a broker which lags sees no topic, and shares out no partitions
# until it asks again: by default after five minutes.
_METADATA_MS = 3_000


class _UnpackingConsumer(AIOKafkaConsumer):  # type: ignore[misc]
    """Unpacks what is fetched before aiokafka would, which it does with no bound on the size."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._client.send = partial(self._send_and_unpack, self._client.send)

    @staticmethod
    async def _send_and_unpack(send: Any, node: int, request: Any, **options: Any) -> Any:
        answer = await send(node, request, **options)
        if isinstance(request, FetchRequest):
            for _, partitions in answer.topics:
                partitions[:] = [(*rest, unpack_batches(data or b"")) for *rest, data in partitions]
        return answer


@dataclass
class _Listener(ConsumerRebalanceListener):  # type: ignore[misc]
    on_assigned: Callable[[list[int]], None]
    on_revoked: Callable[[], Awaitable[None]]

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        self.on_assigned(sorted(place.partition for place in assigned))

    async def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        await self.on_revoked()


class Consumer:
    def __init__(self, driver: Any, topic: Topic) -> None:
        self.topic = topic
        self._driver = driver

    def join(
        self, assigned: Callable[[list[int]], None], revoked: Callable[[], Awaitable[None]]
    ) -> None:
        """Share the partitions with the group. All are revoked before each new assignment."""
        self._driver.subscribe([self.topic.name], listener=_Listener(assigned, revoked))

    async def follow_from_end(self) -> None:
        """Take all partitions. No record that is added after this call is missed."""
        numbers = range(await self.topic.count_partitions())
        ends = {self._place(n): await BrokerPartition(self.topic, n).end() for n in numbers}
        self._driver.assign(list(ends))
        for place, end in ends.items():
            self._driver.seek(place, end)

    async def poll(self) -> dict[int, list[Any]]:
        """The next records by partition, maybe none. Raises only where waiting will not help."""
        await asyncio.sleep(0)  # A poll that finds records does not yield.
        try:
            found = await self._driver.getmany(timeout_ms=_POLL_MS, max_records=_POLL_RECORDS)
        except DRIVER_ERRORS as error:
            if not is_retriable(error):
                raise translate(error, self.topic.where) from error
            logger.warning("%s", translate(error, self.topic.where))
            await asyncio.sleep(_RETRY_SECONDS)
            return {}
        return {place.partition: records for place, records in found.items()}

    def pause(self, partition: int) -> None:
        self._driver.pause(self._place(partition))

    def resume(self, partition: int) -> None:
        self._driver.resume(self._place(partition))

    async def commit(self, offsets: Mapping[int, int]) -> bool:
        """Whether the group's offsets were stored."""
        try:
            async with asyncio.timeout(_COMMIT_SECONDS):
                await self._driver.commit({self._place(n): at for n, at in offsets.items()})
        except DRIVER_ERRORS as error:
            logger.info("offsets were not committed: %r", error)
            return False
        return True

    def _place(self, partition: int) -> Any:
        return TopicPartition(self.topic.name, partition)


@asynccontextmanager
async def open_consumer(
    topic: Topic, group: str | None = None, session_timeout_ms: int = 10_000
) -> AsyncIterator[Consumer]:
    consumer = _UnpackingConsumer(
        bootstrap_servers=topic.cluster.bootstrap_servers,
        client_id="plog-sequencer",
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        fetch_max_wait_ms=_FETCH_WAIT_MS,
        group_id=group,
        isolation_level="read_committed" if group else "read_uncommitted",
        session_timeout_ms=session_timeout_ms,
        heartbeat_interval_ms=min(_HEARTBEAT_MS, session_timeout_ms // 3),
        rebalance_timeout_ms=_REBALANCE_MS,
        metadata_max_age_ms=_METADATA_MS,
        **topic.cluster.security,
    )
    try:
        try:
            async with asyncio.timeout(topic.timeout_seconds):
                await consumer.start()
        except DRIVER_ERRORS as error:
            raise translate(error, topic.where) from error
        yield Consumer(consumer, topic)
    finally:
        # `stop` runs as a task, since it can raise the cancellation of one of the driver's tasks.
        stopping = asyncio.create_task(consumer.stop())
        await asyncio.wait([stopping], timeout=topic.timeout_seconds)
        if not stopping.cancel() and not stopping.cancelled():
            with suppress(*DRIVER_ERRORS):
                stopping.result()
