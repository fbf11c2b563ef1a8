"""What a copy reads from: one whole chain for each partition."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Protocol

from sequencer.engine.chain import Chain
from sequencer.errors import LogDamaged
from sequencer.recovery.appender import operator_event
from sequencer.recovery.deployment import Progress
from storage_adapters.events.event import Entry, Event, encode_event
from storage_adapters.events.notes import Filler, Seal
from storage_adapters.ports import PAGE_ITEMS, START, Checkpoint, PLog

#: A partition, and consecutive events of it, both as stored and decoded.
SourceBatch = tuple[int, list[tuple[Entry, Event]]]


class EventSource(Protocol):
    partitions: int

    def rewind(self) -> None:
        """Start from the first event again."""

    def batches(self) -> AsyncGenerator[SourceBatch, None]:
        """The events that were not yet yielded, partition by partition. Raises at damage."""


class LogSource:
    """Leaves out the seal. Where a resume has acknowledged damage, the chain is made whole."""

    def __init__(
        self, log: PLog, progress: Progress, after: list[Checkpoint] | None = None
    ) -> None:
        """`after` has a point for each partition, and leaves out the events before it."""
        self._after = after or [START] * log.partitions
        self.partitions = log.partitions
        self._log = log
        self._progress = progress
        self.rewind()

    def rewind(self) -> None:
        self._read = list(self._after)
        self._given = list(self._after)

    async def batches(self) -> AsyncGenerator[SourceBatch, None]:
        for partition in range(self.partitions):
            chain = Chain(self._log, partition)
            await chain.require(self._read[partition], "this copy")
            end = (await self._log.head(partition)).offset
            async with aclosing(chain.pages(self._read[partition])) as pages:
                async for page in pages:
                    await self._log.require_durable(partition, page.end)
                    batch: list[tuple[Entry, Event]] = []
                    stored = {entry.offset: entry for entry in page.entries}
                    for event in page.events:
                        if isinstance(event.note, Seal):
                            continue
                        while self._given[partition].offset < event.offset:
                            filler = operator_event(
                                Filler(), format=event.format, writer="", time_ms=event.time_ms
                            )
                            batch.append(self._link(partition, filler, None))
                            if len(batch) >= PAGE_ITEMS:
                                yield partition, batch
                                batch = []
                        batch.append(self._link(partition, event, stored[event.offset]))
                    yield partition, batch
                    self._read[partition] = page.end
                    self._progress(f"reading partition {partition}", page.end.offset - 1, end - 1)
            if isinstance(refusal := chain.refusal(), LogDamaged):
                raise refusal

    def _link(self, partition: int, event: Event, entry: Entry | None) -> tuple[Entry, Event]:
        after = self._given[partition]
        if entry is None or event.previous != after.digest:
            event.offset, event.previous = after.offset, after.digest
            entry = encode_event(event)
        self._given[partition] = Checkpoint(entry.offset + 1, entry.digest)
        return entry, event
