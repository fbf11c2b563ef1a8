"""The two logs under faults. Each shows the model whatever lands in it."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Sequence

from simulation.loop import Violation, at_once
from simulation.model import Model
from simulation.world import Fault, World
from storage_adapters.errors import LogMismatch, OutcomeUnknown, SequencerError, Unavailable
from storage_adapters.events.event import Entry
from storage_adapters.kafka.log import KafkaLog
from storage_adapters.kafka.raw_partition import Fetched
from storage_adapters.memory import MemoryLog
from storage_adapters.ports import Checkpoint

#: Given a partition and the offset at which it is about to start, raises if that is wrong.
TrimAudit = Callable[[int, int], None]


class FaultyLog(MemoryLog):
    """A log with a conditional append, as on SQL. Its model is what the standby holds."""

    def __init__(self, world: World, models: Sequence[Model], audit: TrimAudit) -> None:
        super().__init__(len(models))
        self._audit = audit
        #: The entries before these offsets are trimmed, and are never shown.
        self._starts = [1] * len(models)
        self._world = world
        self._models = models
        self._failovers = 0

    async def append(
        self,
        partition: int,
        after: Checkpoint,
        entries: Sequence[Entry],
        *,
        overwrite: bool = False,
    ) -> Checkpoint | None:
        world, append, failovers = self._world, super().append, self._failovers

        def land() -> Checkpoint | SequencerError | None:
            if failovers != self._failovers:
                return OutcomeUnknown("the primary is gone")
            if self._starts[partition] > max(1, after.offset - 1):
                return None if after.offset == 1 else LogMismatch("the event is trimmed")
            try:
                head = at_once(append(partition, after, entries, overwrite=overwrite))
            except LogMismatch as error:
                if failovers:
                    return error
                raise Violation(f"a writer built on an event that is not there: {error}") from None
            world.note("append", partition, after.offset, len(entries), bool(head))
            if head and world.fires(Fault.APPEND_NOT_REPLICATED):
                world.land_after(world.pause(), lambda: self._replicate_or_fail_over(partition))
                return OutcomeUnknown("the standby does not answer")
            if head:
                self._replicate(partition)
            return head

        outcome = await world.append(land)
        if isinstance(outcome, SequencerError):
            raise outcome
        return outcome

    async def require_durable(self, partition: int, checkpoint: Checkpoint) -> None:
        await self._world.ask(Fault.LOG_SLOW, Fault.LOG_READ_FAILS)
        last = self.entries[partition][checkpoint.offset - 2 : checkpoint.offset - 1]
        if checkpoint.offset <= self._starts[partition] > 1:
            raise LogMismatch("the event is trimmed")
        if [entry.digest for entry in last] != [checkpoint.digest]:
            raise LogMismatch("the event was lost in a failover")
        if len(self._models[partition].raw) < checkpoint.offset - 1:
            raise Unavailable("the standby does not answer")

    def _replicate(self, partition: int) -> None:
        self._models[partition].follow([entry.data for entry in self.entries[partition]])

    def _replicate_or_fail_over(self, partition: int) -> None:
        if not self._world.fires(Fault.FAILOVER):
            self._replicate(partition)
            return
        self._failovers += 1
        for model in self._models:
            del self.entries[model.partition][len(model.raw) :]

    async def read(
        self, partition: int, first: int, last: int | None = None, *, position: int | None = None
    ) -> AsyncGenerator[list[Entry], None]:
        await self._world.ask(Fault.LOG_SLOW, Fault.LOG_READ_FAILS)
        rest = self.entries[partition][max(first, self._starts[partition]) - 1 : last]
        while rest:
            size = self._world.random.choice((1, 4, 1000))
            await self._world.ask(Fault.LOG_SLOW, Fault.LOG_READ_FAILS)
            if rest[0].offset < self._starts[partition]:  # A trim has come between two pages.
                rest = self.entries[partition][self._starts[partition] - 1 : last]
                continue
            yield rest[:size]
            rest = rest[size:]

    async def start(self, partition: int) -> int:
        if self._world.has_archive:
            await self._world.ask(Fault.LOG_SLOW, Fault.LOG_READ_FAILS)
        return self._starts[partition]

    async def trim(self, partition: int, kept: Checkpoint) -> None:
        def land() -> None:
            start = min(kept.offset - 1, self._starts[partition] + batch)
            if start > self._starts[partition]:
                self._audit(partition, start)
                self._starts[partition] = start

        batch = self._world.random.choice((1, 3, 1000))
        await self._world.write(Fault.LOG_SLOW, land)

    async def head(self, partition: int) -> Checkpoint:
        await self._world.ask(Fault.LOG_SLOW, Fault.LOG_READ_FAILS)
        head = await super().head(partition)
        await asyncio.sleep(self._world.latency(Fault.LOG_SLOW))
        return head


class FaultyPartition:
    """A Kafka partition: it takes every record, be it a loser or a repeat."""

    where = "the simulated topic"

    def __init__(self, world: World, model: Model, audit: TrimAudit) -> None:
        self.epoch = 0
        self._audit = audit
        self._start = 0
        #: For each record, the offset that the next event had when it landed.
        self._firsts: dict[int, int] = {}
        self._world = world
        self._model = model
        #: None is a gap in the offsets.
        self._values: list[bytes | None] = []

    async def send(self, value: bytes) -> int:
        return await self._world.append(lambda: self._land(value))

    async def fetch(self, position: int, max_bytes: int) -> Fetched:
        await self._world.ask(Fault.LOG_SLOW, Fault.LOG_READ_FAILS)
        if position < self._start:
            raise LogMismatch("the record is trimmed")
        values = self._values[position : position + self._world.random.choice((1, 4, 1000))]
        records = [(at, value) for at, value in enumerate(values, position) if value]
        return Fetched(records, position + len(values))

    async def start(self) -> int:
        if self._world.has_archive:
            await self._world.ask(Fault.LOG_SLOW, Fault.LOG_READ_FAILS)
        return self._start

    async def delete_before(self, position: int) -> None:
        def land() -> None:
            if position > self._start:
                self._audit(self._model.partition, self._firsts[position])
                self._start = position

        await self._world.write(Fault.LOG_SLOW, land)

    async def end(self) -> int:
        await self._world.ask(Fault.LOG_SLOW, Fault.LOG_READ_FAILS)
        end = len(self._values)
        await asyncio.sleep(self._world.latency(Fault.LOG_SLOW))
        return end

    async def require_replicated(self, position: int) -> None:
        return  # Like a broker from 3.7 on, it shows only what is replicated.

    def _land(self, value: bytes) -> int:
        if self._world.fires(Fault.LEADER_CHANGE):
            self.epoch += 1
            self._values += [None] * self._world.random.randrange(3)
        self._firsts[len(self._values)] = len(self._model.events) + 1
        self._values.append(value)
        self._world.note("record", self._model.partition, len(self._values) - 1)
        self._model.offer_record(value)
        return len(self._values) - 1


def kafka_log(partitions: Sequence[FaultyPartition]) -> KafkaLog:
    """One process's view of the topic."""

    async def ends(numbers: Sequence[int]) -> list[int]:
        return [await partitions[number].end() for number in numbers]

    return KafkaLog("kafka://simulated", partitions, lambda: asyncio.sleep(0), ends)
