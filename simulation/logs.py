"""The two logs under faults. Each shows the model whatever lands in it."""

import asyncio
from collections.abc import AsyncGenerator, Sequence

from simulation.loop import Violation, at_once
from simulation.model import Model
from simulation.world import Fault, World
from storage_adapters.errors import LogMismatch
from storage_adapters.events.event import Entry
from storage_adapters.kafka.log import KafkaLog
from storage_adapters.kafka.raw_partition import Fetched
from storage_adapters.memory import MemoryLog
from storage_adapters.ports import Checkpoint


class FaultyLog(MemoryLog):
    """A log with a conditional append, as on SQL."""

    def __init__(self, world: World, models: Sequence[Model]) -> None:
        super().__init__(len(models))
        self._world = world
        self._models = models

    async def append(
        self,
        partition: int,
        after: Checkpoint,
        entries: Sequence[Entry],
        *,
        overwrite: bool = False,
    ) -> Checkpoint | None:
        append = super().append

        def land() -> Checkpoint | None:
            try:
                head = at_once(append(partition, after, entries, overwrite=overwrite))
            except LogMismatch as error:
                raise Violation(f"a writer built on an event that is not there: {error}") from None
            self._world.note("append", partition, after.offset, len(entries), bool(head))
            self._models[partition].follow([entry.data for entry in self.entries[partition]])
            return head

        return await self._world.append(land)

    async def read(
        self, partition: int, first: int, last: int | None = None, *, position: int | None = None
    ) -> AsyncGenerator[list[Entry], None]:
        await self._world.ask(Fault.LOG_SLOW, Fault.LOG_READ_FAILS)
        rest = self.entries[partition][first - 1 : last]
        while rest:
            size = self._world.random.choice((1, 4, 1000))
            await self._world.ask(Fault.LOG_SLOW, Fault.LOG_READ_FAILS)
            yield rest[:size]
            rest = rest[size:]

    async def head(self, partition: int) -> Checkpoint:
        await self._world.ask(Fault.LOG_SLOW, Fault.LOG_READ_FAILS)
        head = await super().head(partition)
        await asyncio.sleep(self._world.latency(Fault.LOG_SLOW))
        return head


class FaultyTape:
    """A Kafka partition: it takes every record, be it a loser or a repeat."""

    where = "the simulated topic"

    def __init__(self, world: World, model: Model) -> None:
        self.epoch = 0
        self._world = world
        self._model = model
        #: None is a gap in the offsets.
        self._values: list[bytes | None] = []

    async def send(self, value: bytes) -> int:
        return await self._world.append(lambda: self._land(value))

    async def fetch(self, position: int, max_bytes: int) -> Fetched:
        await self._world.ask(Fault.LOG_SLOW, Fault.LOG_READ_FAILS)
        values = self._values[position : position + self._world.random.choice((1, 4, 1000))]
        records = [(at, value) for at, value in enumerate(values, position) if value]
        return Fetched(records, position + len(values))

    async def start(self) -> int:
        return 0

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
        self._values.append(value)
        self._world.note("record", self._model.partition, len(self._values) - 1)
        self._model.offer_record(value)
        return len(self._values) - 1


def kafka_log(partitions: Sequence[FaultyTape]) -> KafkaLog:
    """One process's view of the topic."""
    return KafkaLog("kafka://simulated", partitions, lambda: asyncio.sleep(0))
