"""Brings events back from an archive into a log that is behind it, or empty."""

from collections.abc import AsyncGenerator, Sequence

from projections.numbers import MAX_NUMBER
from sequencer.engine.archive.catalog import Archive
from sequencer.engine.chain import Chain
from sequencer.errors import LogDamaged, LogNotFound, UsageError
from sequencer.recovery.appender import Appender, operator_event
from sequencer.recovery.copying import Copied, Copier
from sequencer.recovery.deployment import Deployment
from sequencer.recovery.sources import LogSource
from sequencer.recovery.unfinished import is_being_copied_to
from storage_adapters.events.event import Entry
from storage_adapters.events.notes import Filler
from storage_adapters.loggers import logger
from storage_adapters.ports import START, Checkpoint, PLog


class ArchiveAsLog(PLog):
    def __init__(self, archive: Archive, partitions: int) -> None:
        self.address = archive.place.address
        self.partitions = partitions
        self._archive = archive

    @classmethod
    async def of(cls, archive: Archive) -> "ArchiveAsLog":
        if (partitions := await archive.partitions()) is None:
            raise LogNotFound(
                f"{archive.label} holds no log named {archive.name!r}; check the URL and the name"
            )
        return cls(archive, partitions)

    async def append(
        self,
        partition: int,
        after: Checkpoint,
        entries: Sequence[Entry],
        *,
        overwrite: bool = False,
    ) -> Checkpoint | None:
        raise UsageError("only `sequencer archive` writes to an archive")

    async def read(
        self, partition: int, first: int, last: int | None = None, *, position: int | None = None
    ) -> AsyncGenerator[list[Entry], None]:
        last = min((await self.head(partition)).offset - 1, MAX_NUMBER if last is None else last)
        while first <= last:
            if (segment := await self._archive.holding(partition, first)) is None:
                raise LogDamaged(
                    f"{self._archive.label} lacks event {first} of partition {partition}, although "
                    "it has later ones"
                )
            for page in segment.pages(first, last):
                yield page
            first = segment.header.last + 1

    async def head(self, partition: int) -> Checkpoint:
        header = await self._archive.end(partition)
        return header.end if header else START

    async def close(self) -> None:
        await self._archive.place.close()

    async def shared_with(self, log: PLog) -> list[Checkpoint] | None:
        """For each partition, where the shorter of the two ends. None if their events differ."""
        if log.partitions != self.partitions:
            return None
        points = []
        for partition in range(self.partitions):
            end, head = await self.head(partition), await log.head(partition)
            point, longer = (head, self) if head.offset <= end.offset else (end, log)
            if not await Chain(longer, partition).holds(point):
                return None
            points.append(point)
        return points


async def import_archive(source: ArchiveAsLog, target: Deployment) -> Copied:
    """Put back the events that the target lacks. A partition that has gone on keeps its events."""
    log = target.log
    shared = await source.shared_with(log)
    if shared and not await _lacks_any(source, target, shared):
        events = sum(head.offset - 1 for head in await log.heads(range(log.partitions)))
        return Copied(written=0, events=events, partitions=log.partitions, sealed=False)
    copier = Copier(LogSource(source, target.progress, shared), target, restoring=True)
    await copier.begin(matched=shared is not None)
    await copier.mark()
    await copier.transfer()
    await _begin_resume(log)
    report = await copier.finish(sealed=False)
    logger.warning(
        "the archive lacks what was issued after its last run, so the log takes no command until "
        "you run `sequencer resume` with a margin that covers those numbers"
    )
    return report


async def _begin_resume(log: PLog) -> None:
    """End each partition in a filler, so that no writer of any version goes on before `resume`.

    A partition that lacked nothing gets one too: it may have lost events that were never archived.
    """
    for partition in range(log.partitions):
        # The head is read first, so that the append fails if a seal or a filler comes meanwhile.
        chain, head = Chain(log, partition), await log.head(partition)
        chain.note = await chain.last_note()
        if chain.refusal() is None:
            appender = Appender(log, partition, head, await chain.last_format())
            await appender.link(operator_event(Filler()))
            await appender.flush()


async def _lacks_any(source: ArchiveAsLog, target: Deployment, shared: list[Checkpoint]) -> bool:
    """Also true if an earlier import has not ended."""
    for partition, point in enumerate(shared):
        end = await source.head(partition)
        if point.offset < end.offset or await is_being_copied_to(target, partition):
            return True
    return False
