"""Keeps writers off a log that a copy has only partly filled, where they would repeat numbers.

The events must keep their source's digests, so the copy leaves two marks beside them. The log's
mark outlasts the loss of the store. The store's is a checkpoint that no log holds, which also
stops writers that are running already, and those of version 0.1.
"""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, suppress

from msgspec.structs import replace

from sequencer.engine.archive.loading import is_loading
from sequencer.errors import Busy, LogMismatch, StoreDamaged
from sequencer.recovery.deployment import Deployment
from storage_adapters.copy_marks import UNFINISHED, UNFINISHED_REMEDY, read_copy_mark
from storage_adapters.ports import Checkpoint, Flush, Snapshot, Store

# Errors show the first 12 characters of a digest, which are then exactly this mark.
_MARK = "(unfinished)"
_ATTEMPTS = 100


def is_unfinished(checkpoint: Checkpoint) -> bool:
    return checkpoint.digest.startswith(_MARK) and not is_loading(checkpoint)


async def is_being_copied_to(deployment: Deployment, partition: int) -> bool:
    with suppress(StoreDamaged):  # A damaged store must not stop `rebuild`, which mends it.
        if is_unfinished(await deployment.checkpoint(partition)):
            return True
    return await read_copy_mark(deployment.log, partition) == UNFINISHED


async def require_finished(deployment: Deployment, partition: int) -> None:
    if await is_being_copied_to(deployment, partition):
        raise LogMismatch(UNFINISHED_REMEDY)


def unmarked(checkpoint: Checkpoint) -> Checkpoint:
    if not is_unfinished(checkpoint):
        return checkpoint
    digest = checkpoint.digest.removeprefix(_MARK)
    return Checkpoint(checkpoint.offset - 1, digest, checkpoint.position)


def _marked(checkpoint: Checkpoint) -> Checkpoint:
    return Checkpoint(checkpoint.offset + 1, _MARK + checkpoint.digest, checkpoint.position)


async def set_unfinished(store: Store, partition: int, *, unfinished: bool) -> None:
    for _ in range(_ATTEMPTS):
        stored = await store.read(partition, [])
        at = stored.checkpoint
        if is_unfinished(at) == unfinished:
            return
        if is_loading(at):
            await store.clear(partition)
            continue
        to = _marked(at) if unfinished else unmarked(at)
        flush = Flush(base=at, to=to, changes={}, generation=stored.generation, repair=True)
        await store.flush(partition, flush)
    raise Busy(f"another process keeps changing the store at {store.address}; stop it")


class UnmarkedStore(Store):
    """A marked store as it would be without the mark, for the copy to fill and verify."""

    def __init__(self, store: Store) -> None:
        self.address = store.address
        self._store = store

    async def read(self, partition: int, keys: Sequence[str]) -> Snapshot:
        return _plain(await self._store.read(partition, keys))

    async def flush(self, partition: int, flush: Flush) -> Snapshot:
        flush = replace(flush, base=_marked(flush.base), to=_marked(flush.to))
        return _plain(await self._store.flush(partition, flush))

    async def scan(self, partition: int) -> AsyncGenerator[Snapshot, None]:
        async with aclosing(self._store.scan(partition)) as pages:
            async for page in pages:
                yield _plain(page)

    async def bind(self, partitions: int) -> int:
        return await self._store.bind(partitions)

    async def ordered_keys(self, partition: int, after: str, before: str, limit: int) -> list[str]:
        return await self._store.ordered_keys(partition, after, before, limit)

    async def clear(self, partition: int) -> None:
        await self._store.clear(partition)
        await set_unfinished(self._store, partition, unfinished=True)

    async def close(self) -> None:
        """Whoever opened the marked store closes it."""


def _plain(snapshot: Snapshot) -> Snapshot:
    if not is_unfinished(snapshot.checkpoint):
        raise Busy("the target's store was emptied while it was filled; run the copy again")
    return replace(snapshot, checkpoint=unmarked(snapshot.checkpoint))
