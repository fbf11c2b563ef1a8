"""Makes a partition's store anew from the log, with the engine's own replay."""

import time
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from msgspec import Struct
from msgspec.structs import replace

from sequencer.engine.actualizer import Actualizer, Page
from sequencer.engine.chain import Chain
from sequencer.engine.state import Stale, State
from sequencer.errors import Busy, LogDamaged, LogMismatch, StoreDamaged
from sequencer.recovery.deployment import Deployment
from sequencer.recovery.unfinished import require_finished
from storage_adapters.events.event import Entry
from storage_adapters.loggers import logger
from storage_adapters.ports import START, Checkpoint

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

    async def pages(
        self, after: Checkpoint, tail: list[Entry] | None = None
    ) -> AsyncGenerator[Page, None]:
        end = (await self._log.head(self._partition)).offset
        async with aclosing(super().pages(after, tail)) as pages:
            async for page in pages:
                self._progress(self._task, page.end.offset, end)
                yield page


async def rebuild(deployment: Deployment, partitions: range) -> list[Rebuilt]:
    for partition in partitions:
        await require_finished(deployment, partition)
        await _require_dispensable(deployment, partition)
    return [await refill(deployment, partition) for partition in partitions]


async def _require_dispensable(deployment: Deployment, partition: int) -> None:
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
        async for _ in chain.pages(START):
            pass
    except LogDamaged as error:
        raise LogDamaged(f"{error}. {_REMEDY}") from None
    if isinstance(refusal := chain.refusal(), LogDamaged):
        raise refusal


async def refill(deployment: Deployment, partition: int) -> Rebuilt:
    """Clear the store and replay. A crash leaves the store behind, and any writer catches it up."""
    started = time.monotonic()
    await deployment.store.clear(partition)
    reached = await catch_up(deployment, partition)
    seconds = time.monotonic() - started
    logger.info("partition %d rebuilt from offset 1 to %d in %.3f s", partition, reached, seconds)
    return Rebuilt(partition, reached, round(seconds, 3))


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
