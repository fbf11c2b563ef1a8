"""One partition on a real broker."""

from functools import partial
from typing import Any

from aiokafka import errors as kafka
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.offset import OffsetRequest
from aiokafka.record.memory_records import MemoryRecords

from storage_adapters.errors import LogDamaged, LogMismatch, OutcomeUnknown, SequencerError
from storage_adapters.kafka.client.failures import DRIVER_ERRORS, raise_for, translate
from storage_adapters.kafka.client.metadata import Address
from storage_adapters.kafka.client.producer import Batch, produce_request
from storage_adapters.kafka.client.topic import Topic
from storage_adapters.kafka.raw_partition import Fetched

# Kafka's own codes.
_LATEST = _NO_ID = -1
_EARLIEST = -2
_READ_UNCOMMITTED = 0
#: A broker gives these before it writes. Others, "not the leader" too, can come after.
_REFUSALS = (
    kafka.NotEnoughReplicasError,
    kafka.MessageSizeTooLargeError,
    kafka.RecordListTooLargeError,
    kafka.TopicAuthorizationFailedError,
    kafka.InvalidTimestampError,
)


class BrokerPartition:
    def __init__(self, topic: Topic, partition: int) -> None:
        self.where = f"partition {partition} of {topic.where}"
        self._topic = topic
        self._partition = partition

    @property
    def epoch(self) -> int:
        metadata = self._topic.metadata
        return metadata.partitions[self._partition].epoch if metadata else 0

    async def send(self, value: bytes) -> int:
        batch = Batch()
        batch.add(None, value)
        request = produce_request(self._topic, {self._partition: batch})
        sent = False

        async def attempt() -> Any:
            nonlocal sent
            async with self._topic.connect(await self._leader()) as connection:
                sent = True
                try:
                    return await self._topic.ask(connection, request)
                except DRIVER_ERRORS as error:
                    raise translate(error, self.where) from error  # So that it is not repeated.

        try:
            answer = await self._topic.retry(attempt)
        except SequencerError as error:
            if sent:
                raise OutcomeUnknown(f"an append was sent, but not confirmed: {error}") from error
            raise
        _, code, position, *_ = answer.topics[0][1][0]
        if not code and position >= 0:
            return int(position)
        failure = kafka.for_code(code)()
        if isinstance(failure, _REFUSALS):
            raise translate(failure, self.where)
        raise OutcomeUnknown(f"an append to {self.where} was sent, but not confirmed: {failure}")

    async def fetch(self, position: int, max_bytes: int) -> Fetched:
        return await self._topic.retry(partial(self._fetch, position, max_bytes))

    async def start(self) -> int:
        return await self._topic.retry(partial(self._offset, _EARLIEST))

    async def end(self) -> int:
        # Not a fetch's high watermark: that can lag just after an election, when this waits.
        return await self._topic.retry(partial(self._offset, _LATEST))

    async def _offset(self, which: int) -> int:
        answer = await self._ask(OffsetRequest(_NO_ID, _READ_UNCOMMITTED, self._about(which)))
        _, code, _, offset = answer.topics[0][1][0]
        raise_for(code)
        return int(offset)

    async def _fetch(self, position: int, max_bytes: int) -> Fetched:
        about = self._about(position, max_bytes)
        answer = await self._ask(FetchRequest(0, 0, max_bytes, _READ_UNCOMMITTED, about))
        raise_for(answer.error_code)
        _, code, *_, batches = answer.topics[0][1][0]
        if code != kafka.OffsetOutOfRangeError.errno:
            raise_for(code)
            fetched = self._unpack(batches or b"", position)
            if fetched.following > position:
                return fetched
        start, end = await self._offset(_EARLIEST), await self._offset(_LATEST)
        if start <= position < end:
            raise kafka.ReplicaNotAvailableError(f"nothing came from offset {position}")
        raise LogMismatch(
            f"{self.where} starts at Kafka offset {start} and ends before {end}, but offset "
            f"{position} is needed: retention or a deletion has cut the log; restore the topic"
        )

    def _unpack(self, data: bytes, position: int) -> Fetched:
        values: list[tuple[int, bytes]] = []
        following = position
        batches = MemoryRecords(data)
        try:
            while batches.has_next():
                batch = batches.next_batch()
                if not batch.validate_crc():
                    raise kafka.CorruptRecordException("wrong checksum")
                if not batch.is_control_batch:
                    values += [(r.offset, r.value or b"") for r in batch if r.offset >= position]
                following = batch.next_offset
        except (kafka.CorruptRecordException, kafka.UnsupportedCodecError) as error:
            if following == position:  # Otherwise the good records go first.
                # It may hold acknowledged events, so it is not offered for skipping.
                remedy = (
                    "install aiokafka[lz4,snappy,zstd]"
                    if isinstance(error, kafka.UnsupportedCodecError)
                    else "restore the partition from another replica"
                )
                raise LogDamaged(
                    f"Kafka offset {position} of {self.where} is unreadable ({error}); {remedy}"
                ) from error
        return Fetched(values, following)

    async def _ask(self, request: Any) -> Any:
        async with self._topic.connect(await self._leader()) as connection:
            return await self._topic.ask(connection, request)

    async def _leader(self) -> Address | None:
        return (await self._topic.locate()).partitions[self._partition].leader

    def _about(self, *fields: object) -> list[Any]:
        return [(self._topic.name, [(self._partition, *fields)])]
