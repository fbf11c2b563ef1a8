"""The PLog on Kafka's terms, over real or simulated partitions."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence

from storage_adapters.errors import InvalidInput
from storage_adapters.events.event import Entry
from storage_adapters.kafka.partition import PartitionLog
from storage_adapters.kafka.raw_partition import RawPartition
from storage_adapters.ports import Checkpoint, PLog
from storage_adapters.rules import require_consecutive

_MAX_REASON_CHARACTERS = 1000


class KafkaLog(PLog):
    def __init__(
        self,
        address: str,
        raws: Sequence[RawPartition],
        release: Callable[[], Awaitable[None]],
        ends: Callable[[Sequence[int]], Awaitable[list[int]]],
    ) -> None:
        """`ends` gives the `end` of several partitions at once."""
        self._ends = ends
        self.address = address
        self.partitions = len(raws)
        self._logs = [PartitionLog(raw, index, len(raws)) for index, raw in enumerate(raws)]
        self._release = release

    async def append(
        self,
        partition: int,
        after: Checkpoint,
        entries: Sequence[Entry],
        *,
        overwrite: bool = False,
    ) -> Checkpoint | None:
        require_consecutive(after, entries)
        return await self._log(partition).append(after, list(entries))

    def read(
        self, partition: int, first: int, last: int | None = None, *, position: int | None = None
    ) -> AsyncGenerator[list[Entry], None]:
        return self._log(partition).read(first, last, position)

    async def head(self, partition: int) -> Checkpoint:
        return await self._log(partition).head()

    async def heads(self, partitions: Sequence[int]) -> list[Checkpoint]:
        logs = [self._log(partition) for partition in partitions]
        ends = await self._ends(partitions)
        return [log.head_at(end) or await log.head() for log, end in zip(logs, ends, strict=True)]

    async def require_durable(self, partition: int, checkpoint: Checkpoint) -> None:
        await self._log(partition).require_durable(checkpoint)

    async def start(self, partition: int) -> int:
        return await self._log(partition).start()

    async def trim(self, partition: int, kept: Checkpoint) -> None:
        await self._log(partition).trim(kept)

    async def skip(self, partition: int, position: int, reason: str) -> None:
        """Record that readers are to pass over the foreign record at Kafka offset `position`."""
        if not (reason.strip() and reason.isprintable() and len(reason) <= _MAX_REASON_CHARACTERS):
            raise InvalidInput(
                f"a skip needs a reason: one line of up to {_MAX_REASON_CHARACTERS} characters"
            )
        await self._log(partition).skip(position, reason)

    async def copy_mark(self, partition: int) -> str:
        return await self._log(partition).copy_mark()

    async def set_copy_mark(self, partition: int, mark: str) -> None:
        await self._log(partition).set_copy_mark(mark)

    async def check_partitions(self) -> None:
        """Refuse a topic that has grown: its new, empty partitions would count from 1."""
        for log in self._logs:
            if await log.confirms_partitions():
                return

    async def close(self) -> None:
        await self._release()

    def _log(self, partition: int) -> PartitionLog:
        if not 0 <= partition < self.partitions:
            raise InvalidInput(
                f"there is no partition {partition}: the log has 0 to {self.partitions - 1}"
            )
        return self._logs[partition]
