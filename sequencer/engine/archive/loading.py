"""Fills a lost store from the latest snapshot, by conditional flushes that anybody can continue.

Until the last flush, the store's checkpoint is a mark that names the snapshot and the next page. No
log holds such an event, so no release takes a half-loaded store for a whole one.
"""

import asyncio
import re
from contextlib import aclosing

from sequencer.engine.archive.log import ArchivedLog
from sequencer.engine.archive.snapshots import Found, Snapshots, ValuePage
from sequencer.errors import LogDamaged, Unavailable
from storage_adapters.loggers import logger
from storage_adapters.ports import START, Checkpoint, Flush, Snapshot, Store

# Versions 0.1 and 0.2 know the first word from a copy, and so their `resume` refuses the store too.
_MARK = "(unfinished) snapshot "
_MARK_PARTS = re.compile(r"(\S+) ([0-9]{1,9})")
# Version 0.1 flushes onto any checkpoint within a range of offsets, and never reaches this one.
_MARK_OFFSET = 10**15
#: A load that this process cannot continue counts as abandoned once it has stood still this long.
ABANDONED_SECONDS = 2.0


def is_loading(checkpoint: Checkpoint) -> bool:
    return checkpoint.digest.startswith(_MARK)


class Loader:
    def __init__(self, log: ArchivedLog, store: Store, partition: int) -> None:
        self._log = log
        self._store = store
        self._partition = partition
        self._snapshots = Snapshots(log, log.archive, partition) if log.archive else None

    async def load(self, stored: Snapshot, *, read_only: bool) -> bool:
        """False if replay can start from `stored`. Otherwise the store must be read again."""
        loading = is_loading(stored.checkpoint)
        if read_only and loading:
            raise Unavailable(
                f"the store at {self._store.address} is being filled from a snapshot; if no writer "
                "is running, run `sequencer rebuild --from-snapshot`"
            )
        if read_only or not (loading or stored.checkpoint == START):
            return False
        if self._snapshots and (not self._log.archive_is_down or await self._is_trimmed()):
            try:
                if await self._load(self._snapshots, stored):
                    return True
            except Unavailable:
                if await self._is_trimmed():  # Replay would need the archive too.
                    raise
                loading = is_loading((await self._stands()).checkpoint)
        if loading:
            await self._clear_if_abandoned()
        return loading

    async def _load(self, snapshots: Snapshots, stored: Snapshot) -> bool:
        """Whether there was a snapshot to load, or to go on with."""
        if stored.checkpoint == START:
            found, number = await snapshots.latest(), 0
        else:
            found, number = await self._under_way(snapshots, stored.checkpoint)
        if found is None:
            return False
        count = len(found.index.pages)
        while True:
            try:
                page = await snapshots.page(found, number) if count else ValuePage({}, {})
            except LogDamaged as error:
                snapshots.pass_over(found.name, error)
                return True
            to = found.end if number + 1 >= count else _mark(found.name, number + 1)
            flush = Flush(
                base=stored.checkpoint,
                to=to,
                generation=stored.generation,
                changes=dict(page.values),
                expiries_ms=page.expiries_ms,
            )
            stored = await self._store.flush(self._partition, flush)
            # Another process may be loading the same snapshot, and be some pages ahead.
            name, number = _parts_of(stored.checkpoint)
            if name != found.name or number >= count:
                if stored.checkpoint == found.end:
                    logger.info("the store is filled from %s", snapshots.describe(found.name))
                return True

    async def _under_way(self, snapshots: Snapshots, mark: Checkpoint) -> tuple[Found | None, int]:
        name, number = _parts_of(mark)
        async with aclosing(snapshots.usable()) as usable:
            async for found in usable:
                if found.name == name and number < len(found.index.pages):
                    return found, number
        return None, 0

    async def _clear_if_abandoned(self) -> None:
        """Another process may reach the archive, and would start again after every clearing."""
        before = await self._stands()
        if is_loading(before.checkpoint):
            await asyncio.sleep(ABANDONED_SECONDS)
            if await self._stands() == before:
                await self._store.clear(self._partition)

    async def _stands(self) -> Snapshot:
        return await self._store.read(self._partition, [])

    async def _is_trimmed(self) -> bool:
        return await self._log.start(self._partition) > 1


def _mark(name: str, number: int) -> Checkpoint:
    return Checkpoint(_MARK_OFFSET, f"{_MARK}{name} {number}")


def _parts_of(checkpoint: Checkpoint) -> tuple[str, int]:
    """The snapshot and the next page that a mark names. Any other checkpoint names none."""
    parts = is_loading(checkpoint) and _MARK_PARTS.fullmatch(checkpoint.digest.removeprefix(_MARK))
    return (parts[1], int(parts[2])) if parts else ("", 0)
