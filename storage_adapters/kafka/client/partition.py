"""One partition on a real broker."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from aiokafka import errors as kafka
from aiokafka.protocol.admin import DeleteRecordsRequest
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.offset import OffsetRequest
from aiokafka.record.memory_records import MemoryRecords

from storage_adapters.errors import LogDamaged, LogMismatch, OutcomeUnknown, SequencerError
from storage_adapters.kafka.client.compression import unpack_batches
from storage_adapters.kafka.client.failures import DRIVER_ERRORS, error_for, raise_for, translate
from storage_adapters.kafka.client.metadata import Address
from storage_adapters.kafka.client.producer import RecordBatch, produce_request
from storage_adapters.kafka.client.topic import Topic
from storage_adapters.kafka.raw_partition import Fetched

# Kafka's own codes.
_LATEST = _NO_ID = -1
_EARLIEST = -2
_READ_UNCOMMITTED = 0
#: These errors mean that nothing was written. Others, even "not the leader", can follow a write.
_REFUSALS = (
    kafka.NotEnoughReplicasError,
    kafka.MessageSizeTooLargeError,
    kafka.RecordListTooLargeError,
    kafka.TopicAuthorizationFailedError,
    kafka.InvalidTimestampError,
)


class BrokerPartition:
    def __init__(self, topic: Topic, partition: int, min_in_sync: int = 1) -> None:
        self.where = f"partition {partition} of {topic.where}"
        self._topic = topic
        self._partition = partition
        self._min_in_sync = min_in_sync
        #: The records before this offset were seen on enough replicas, in this epoch.
        self._replicated_end, self._replicated_epoch = 0, 0

    @property
    def epoch(self) -> int:
        metadata = self._topic.metadata
        return metadata.partitions[self._partition].epoch if metadata else 0

    async def send(self, value: bytes) -> int:
        batch = RecordBatch()
        batch.add(None, value)
        request = produce_request(self._topic, {self._partition: batch})
        sent = False

        async def attempt() -> Any:
            nonlocal sent
            async with self._topic.connect(await self._leader()) as connection:
                await connection.wait_for_write_quota()
                sent = True
                try:
                    return await self._topic.ask(connection, request)
                except DRIVER_ERRORS as error:
                    raise translate(error, self.where) from error  # No retry follows.

        try:
            answer = await self._topic.retry(attempt)
        except SequencerError as error:
            if sent:
                raise OutcomeUnknown(f"an append was sent, but not confirmed: {error}") from error
            raise
        _, code, position, *_ = answer.topics[0][1][0]
        if not code and position >= 0:
            self._note_replicated(position + 1)
            return int(position)
        failure = error_for(code)
        if isinstance(failure, _REFUSALS):
            raise translate(failure, self.where)
        raise OutcomeUnknown(f"an append to {self.where} was sent, but not confirmed: {failure}")

    async def fetch(self, position: int, max_bytes: int) -> Fetched:
        return await self._topic.retry(partial(self._fetch, position, max_bytes))

    async def start(self) -> int:
        return await self._topic.retry(partial(self._offset, _EARLIEST))

    async def delete_before(self, position: int) -> None:
        async def attempt() -> None:
            timeout_ms = int(self._topic.timeout_seconds * 1000)
            request = DeleteRecordsRequest(self._about(position), timeout_ms)
            async with self._topic.connect(await self._leader()) as connection:
                answer = await self._topic.ask(connection, request)
            _, _, code, *_ = answer.topics[0][1][0]
            raise_for(code)

        await self._topic.retry(attempt)

    async def end(self) -> int:
        # A fetch's high watermark can lag just after an election. This request waits instead.
        return await self._topic.retry(partial(self._offset, _LATEST))

    async def require_replicated(self, position: int) -> None:
        """Before 3.7, Kafka shows what all in-sync replicas have even if those are too few.

        Every in-sync replica has all records that are shown, so enough of them now is proof.
        """

        async def attempt() -> None:
            if position < await self._offset(_LATEST) and not self._is_replicated(position):
                raise kafka.NotEnoughReplicasError(f"fewer than {self._min_in_sync} are in sync")

        if not self._is_replicated(position):
            await self._topic.retry(attempt)

    def _is_replicated(self, position: int) -> bool:
        return self._replicated_epoch == self.epoch and position < self._replicated_end

    def _note_replicated(self, end: int) -> None:
        self._replicated_end, self._replicated_epoch = end, self.epoch

    async def _offset(self, which: int) -> int:
        request = OffsetRequest(_NO_ID, _READ_UNCOMMITTED, self._about(which))
        async with self._topic.connect(await self._leader()) as connection:
            answer = await self._topic.ask(connection, request)
        _, code, _, offset = answer.topics[0][1][0]
        raise_for(code)
        # The leader sent this metadata just after the offset.
        metadata = self._topic.metadata
        in_sync = metadata.partitions[self._partition].in_sync if metadata else 0
        if which == _LATEST and (connection.shows_only_replicated or in_sync >= self._min_in_sync):
            self._note_replicated(offset)
        return int(offset)

    async def _fetch(self, position: int, max_bytes: int) -> Fetched:
        request = FetchRequest(0, 0, max_bytes, _READ_UNCOMMITTED, self._about(position, max_bytes))
        async with self._topic.connect(await self._leader()) as connection:
            answer = await self._topic.ask(connection, request)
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
        batches = MemoryRecords(unpack_batches(data))
        try:
            while batches.has_next():
                batch = batches.next_batch()
                if not batch.validate_crc():
                    raise kafka.CorruptRecordException("wrong checksum")
                if not batch.is_control_batch:
                    values += [(r.offset, r.value or b"") for r in batch if r.offset >= position]
                following = batch.next_offset
        except (kafka.CorruptRecordException, kafka.UnsupportedCodecError) as error:
            if following == position:  # Good records before the damage come first.
                # The batch may hold acknowledged events, so it must not be skipped.
                raise LogDamaged(
                    f"Kafka offset {position} of {self.where} is unreadable ({error}); restore "
                    "the partition from another replica"
                ) from error
        return Fetched(values, following)

    async def _leader(self) -> Address | None:
        return (await self._topic.locate()).partitions[self._partition].leader

    def _about(self, *fields: object) -> list[Any]:
        return [(self._topic.name, [(self._partition, *fields)])]


async def ends_of(topic: Topic, partitions: Sequence[int]) -> list[int]:
    """The `end` of each partition, with one request to each leader."""

    async def attempt() -> list[int]:
        placements = (await topic.locate()).partitions
        led: dict[Address | None, list[tuple[int, int]]] = {}
        for partition in partitions:
            led.setdefault(placements[partition].leader, []).append((partition, _LATEST))
        ends = {}
        for leader, asked in led.items():
            request = OffsetRequest(_NO_ID, _READ_UNCOMMITTED, [(topic.name, asked)])
            async with topic.connect(leader) as connection:
                answer = await topic.ask(connection, request)
            for partition, code, _, offset in answer.topics[0][1]:
                raise_for(code)
                ends[partition] = offset
        return [ends[partition] for partition in partitions]

    return await topic.retry(attempt)
