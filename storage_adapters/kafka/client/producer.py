"""Sends records to a topic in order: all that wait, in one request to each broker.

aiokafka's producer can wait for ever, creates missing topics, and makes a future for each record.
"""

import asyncio
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from aiokafka.protocol.produce import ProduceRequest
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from storage_adapters.errors import SequencerError, Unavailable
from storage_adapters.kafka.client.failures import raise_for
from storage_adapters.kafka.client.metadata import Address
from storage_adapters.kafka.client.topic import Topic
from storage_adapters.loggers import logger

_BATCH_BYTES = 512 * 1024
_RETRY_SECONDS = 0.1
_ALL_REPLICAS = _NO_ID = -1

Headers = Sequence[tuple[str, bytes]]


class RecordBatch:
    """Records for one partition, which arrive together or not at all."""

    def __init__(self) -> None:
        self.settled = asyncio.Event()
        self.error: SequencerError | None = None
        #: Above 1, the topic may hold the records more than once.
        self.tries = 0
        self._count = 0
        self._builder = DefaultRecordBatchBuilder(2, 0, 0, _NO_ID, _NO_ID, _NO_ID, _BATCH_BYTES)

    def add(self, key: bytes | None, value: bytes | None, headers: Headers = ()) -> bool:
        """Whether the record was taken. The first always is."""
        if self.tries or not self._builder.append(self._count, None, key, value, list(headers)):
            return False
        self._count += 1
        return True

    @cached_property
    def data(self) -> bytes:
        return bytes(self._builder.build())


def produce_request(topic: Topic, batches: Mapping[int, RecordBatch]) -> Any:
    """A request that is answered once all in-sync replicas have each partition's batch."""
    data = [(partition, batch.data) for partition, batch in batches.items()]
    timeout_ms = int(topic.timeout_seconds * 1000)
    return ProduceRequest(None, _ALL_REPLICAS, timeout_ms, [(topic.name, data)])


class Producer:
    def __init__(self, topic: Topic, *, patient: bool) -> None:
        """If `patient`, retry until the brokers are back. The caller must limit what it sends."""
        #: Why sending failed, until it succeeds.
        self.error: SequencerError | None = None
        self._topic = topic
        self._patient = patient
        self._queues: defaultdict[int, deque[RecordBatch]] = defaultdict(deque)
        self._wake = asyncio.Event()
        self._task = asyncio.create_task(self._run(), name="sequencer-producer")

    def send(
        self, partition: int, key: bytes | None, value: bytes | None, headers: Headers = ()
    ) -> RecordBatch:
        queue = self._queues[partition]
        if not (queue and queue[-1].add(key, value, headers)):
            queue.append(RecordBatch())
            queue[-1].add(key, value, headers)
            self._wake.set()
        return queue[-1]

    async def close(self) -> None:
        while self._task.cancel():  # The driver may swallow a cancellation.
            await asyncio.wait([self._task], timeout=_RETRY_SECONDS)

    async def _run(self) -> None:
        while True:
            if not self._queues:
                self._wake.clear()
                await self._wake.wait()
            try:
                await self._topic.retry(self._send_first_batches)
                self.error = None
            except SequencerError as error:
                if not (self._patient and isinstance(error, Unavailable)):
                    self._give_up(error)
                elif self.error is None:
                    logger.warning("sending is held up, and will be retried: %s", error)
                self.error = error
                await asyncio.sleep(_RETRY_SECONDS)

    async def _send_first_batches(self) -> None:
        placements = (await self._topic.locate()).partitions
        shares = defaultdict(list)
        for partition in self._queues:
            shares[placements[partition].leader].append(partition)
        requests = [self._send_to(*share) for share in shares.items()]
        if len(requests) == 1:
            await requests[0]
            return
        for outcome in await asyncio.gather(*requests, return_exceptions=True):
            if outcome:
                raise outcome

    async def _send_to(self, leader: Address | None, partitions: list[int]) -> None:
        async with self._topic.connect(leader) as connection:
            connection.require_write_quota()
            batches = {partition: self._queues[partition][0] for partition in partitions}
            for batch in batches.values():
                batch.tries += 1
            [answer] = await connection.ask(produce_request(self._topic, batches))
        refusal = 0
        for partition, code, *_ in answer.topics[0][1]:
            refusal = refusal or code
            if not code:
                self._queues[partition].popleft().settled.set()
                if not self._queues[partition]:
                    del self._queues[partition]
        raise_for(refusal)

    def _give_up(self, error: SequencerError) -> None:
        for queue in self._queues.values():
            for batch in queue:
                batch.error = error
                batch.settled.set()
        self._queues.clear()
