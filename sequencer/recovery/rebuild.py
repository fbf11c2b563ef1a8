"""Makes a partition's store anew from the log, with the engine's own replay."""

import time
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from msgspec import Struct
from msgspec.structs import replace

from projections import fold
from projections.layout import Values
from sequencer.engine.actualizer import Actualizer, Page
from sequencer.engine.archive.log import ArchivedLog, archive_of
from sequencer.engine.archive.snapshots import Snapshots
from sequencer.engine.chain import Chain
from sequencer.engine.state import Stale, State
from sequencer.errors import Busy, LogDamaged, LogMismatch, StoreDamaged
from sequencer.recovery.deployment import Deployment
from sequencer.recovery.unfinished import require_finished
from storage_adapters.loggers import logger
from storage_adapters.ports import START, Checkpoint, PLog

_ATTEMPTS = 100
_REMEDY = "Nothing was changed: restore the log, or see `sequencer resume --dry-run`"


class Rebuilt(Struct, frozen=True):
    """What `rebuild` has done in one partition."""

    partition: int
    #: The last offset that the store now reflects.
    checkpoint: int
    seconds: float


class _ChainWithProgress(Chain):
    """A chain that reports how far it has been read."""

    def __init__(self, deployment: Deployment, partition: int, task: str) -> None:
        super().__init__(deployment.log, partition)
        self._progress = deployment.progress
        self._task = f"{task} partition {partition}"

    async def require_complete(self) -> None:
        """Allow an unfinished copy, which replays its target. Other callers have checked."""

    async def pages(self, after: Checkpoint) -> AsyncGenerator[Page, None]:
        end = (await self._log.head(self._partition)).offset
        async with aclosing(super().pages(after)) as pages:
            async for page in pages:
                self._progress(self._task, page.end.offset, end)
                yield page


async def rebuild(
    deployment: Deployment, partitions: range, *, from_snapshot: bool = False
) -> list[Rebuilt]:
    for partition in partitions:
        await require_finished(deployment, partition)
        await _require_dispensable(deployment, partition, from_snapshot)
    return [await refill(deployment, each, from_snapshot=from_snapshot) for each in partitions]


async def _require_dispensable(deployment: Deployment, partition: int, from_snapshot: bool) -> None:
    """Raise if the log is damaged, since then only the store may know what was issued."""
    chain = _ChainWithProgress(deployment, partition, "checking")
    checkpoint = START
    with suppress(StoreDamaged):
        checkpoint = await deployment.checkpoint(partition)
        if checkpoint == START:
            return
    if not await chain.holds(checkpoint):
        resumes = (await chain.resumes()).values()
        if not any(checkpoint.digest in resume.superseded for resume in resumes):
            raise LogMismatch(
                f"the store has seen event {checkpoint.offset - 1}, which {chain.label} does not "
                f"hold. {_REMEDY}"
            )
    try:
        start = await _whole_snapshot(deployment.log, partition) if from_snapshot else START
        async for _ in chain.pages(start):
            pass
    except LogDamaged as error:
        raise LogDamaged(f"{error}. {_REMEDY}") from None
    if isinstance(refusal := chain.refusal(), LogDamaged):
        raise refusal


async def _whole_snapshot(log: PLog, partition: int) -> Checkpoint:
    """Where the latest snapshot stands. Raises `LogDamaged` unless all of it can be read."""
    if isinstance(log, ArchivedLog) and log.archive:
        snapshots = Snapshots(log, log.archive, partition)
        if found := await snapshots.latest():
            for number in range(len(found.index.pages)):
                await snapshots.page(found, number)
            return found.end
    return START


async def refill(deployment: Deployment, partition: int, *, from_snapshot: bool = False) -> Rebuilt:
    """Clear the store and replay. A crash leaves the store behind, and any writer catches it up."""
    started = time.monotonic()
    if archive_of(deployment.log) and not from_snapshot:
        await _restart_at_the_first_event(deployment, partition)
    else:
        await deployment.store.clear(partition)
    reached = await catch_up(deployment, partition)
    seconds = time.monotonic() - started
    origin = "its latest snapshot" if from_snapshot else "offset 1"
    logger.info("partition %d rebuilt from %s to %d in %.3f s", partition, origin, reached, seconds)
    return Rebuilt(partition, reached, round(seconds, 3))


async def _restart_at_the_first_event(deployment: Deployment, partition: int) -> None:
    """Leave the first events in the store, since writers load a snapshot into an empty one."""
    log, store = deployment.log, deployment.store
    async with aclosing(Chain(log, partition).pages(START)) as pages:
        page = await anext(pages, None)
    if page is None:
        await store.clear(partition)
        return
    await log.require_durable(partition, page.end)
    changes: Values = {}
    for event in page.events:
        fold.apply(event, dict.fromkeys(fold.needs(event)), changes)
    for _ in range(_ATTEMPTS):
        await store.clear(partition)
        generation = (await store.read(partition, [])).generation
        flush = fold.as_flush(changes, base=START, to=page.end, generation=generation, now_ms=0)
        if (await store.flush(partition, flush)).checkpoint == page.end:
            return
    raise Busy(f"another process keeps changing the store of partition {partition}; try again")


async def catch_up(deployment: Deployment, partition: int) -> int:
    """Bring the store to the end of the log, and return the last offset."""
    settings = replace(
        deployment.settings, max_unflushed_events=100_000, max_unflushed_values=100_000
    )
    state = State(deployment.log, deployment.store, partition, settings, lambda: None)
    chain = _ChainWithProgress(deployment, partition, "replaying")
    actualizer = Actualizer(state, chain)
    end = (await deployment.log.head(partition)).offset
    for _ in range(_ATTEMPTS):
        with suppress(Stale):  # A live writer is doing the same work, and is ahead.
            await actualizer.actualize()
            await state.flush()
        if (reached := await deployment.checkpoint(partition)).offset >= end:
            await chain.require(reached, f"the store at {deployment.store.address}")
            return reached.offset - 1
    raise Busy(f"another process keeps changing the store of partition {partition}; try again")
