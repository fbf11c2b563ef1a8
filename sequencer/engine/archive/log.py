"""The archive and the live log as one `PLog`. Appends go to the live log, and need no archive."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, suppress

from sequencer.engine.archive.catalog import Archive
from sequencer.engine.archive.gaps import GapReader
from sequencer.engine.archive.live import Gap, live_entry, read_live
from sequencer.engine.archive.watch import Watch
from sequencer.errors import LogDamaged, LogMismatch, OutcomeUnknown, Unavailable
from storage_adapters.copy_marks import read_copy_mark, set_copy_mark
from storage_adapters.events.event import Entry, note_of
from storage_adapters.events.notes import Seal
from storage_adapters.memory import MemoryLog
from storage_adapters.places.urls import parse_archive_url
from storage_adapters.ports import START, Checkpoint, PLog


class ArchivedLog(PLog):
    """Without an `archive`, it still tells trimmed events from lost ones."""

    def __init__(self, live: PLog, archive: Archive | None, *, lenient: bool = False) -> None:
        """If `lenient`, events that the archive should have and has not are read as lost."""
        self.address = live.address
        self.partitions = live.partitions
        self.live = live
        self.archive = archive
        self._lenient = lenient
        self._gaps = GapReader(live, archive)
        self._watch = Watch(archive, self.require_not_behind) if archive else None
        #: For each partition, the last digest of the latest append whose outcome was unknown.
        self._in_doubt: dict[int, str] = {}

    async def append(
        self,
        partition: int,
        after: Checkpoint,
        entries: Sequence[Entry],
        *,
        overwrite: bool = False,
    ) -> Checkpoint | None:
        watch = self._watch
        sent_at = await watch.before_append(partition) if watch else 0
        if watch and (
            after.offset < watch.ends.get(partition, START).offset or partition in watch.behind
        ):
            await watch.compare(partition)  # Such an append could win only in a restored log.
            overwrite = False
        if overwrite and await self._is_trimmed(partition, after):
            return None
        try:
            head = await self.live.append(partition, after, entries, overwrite=overwrite)
        except LogMismatch:
            if not await self._is_trimmed(partition, after):
                raise
            head = None  # Other events have followed `after`, or it could not have been trimmed.
        except (OutcomeUnknown, LogDamaged, asyncio.CancelledError):
            self._in_doubt[partition] = entries[-1].digest
            raise
        if head and watch:
            watch.note_append(partition, sent_at)
        if head is None and self._in_doubt.get(partition) == entries[-1].digest:
            return await self._won_before_a_trim(partition, after, entries[-1])
        return head

    def read(
        self, partition: int, first: int, last: int | None = None, *, position: int | None = None
    ) -> AsyncGenerator[list[Entry], None]:
        return self._gaps.read(partition, first, last, position, lenient=self._lenient)

    def read_live(
        self, partition: int, first: int, last: int | None = None, *, position: int | None = None
    ) -> AsyncGenerator[list[Entry], None]:
        """`read` that raises `LogDamaged` where it would turn to the archive."""
        return read_live(self.live, partition, first, last, position=position)

    async def entry(self, partition: int, offset: int) -> Entry | None:
        found = [entry async for page in self.read(partition, offset, offset) for entry in page]
        return found[0] if found else None

    async def head(self, partition: int) -> Checkpoint:
        return await self.live.head(partition)

    async def heads(self, partitions: Sequence[int]) -> list[Checkpoint]:
        return await self.live.heads(partitions)

    async def require_durable(self, partition: int, checkpoint: Checkpoint) -> None:
        try:
            await self.live.require_durable(partition, checkpoint)
        except LogMismatch:
            try:
                await live_entry(self.live, partition, checkpoint.offset - 1)
            except Gap:  # Only durable events are archived.
                archived = await self.entry(partition, checkpoint.offset - 1)
                if archived and archived.digest == checkpoint.digest:
                    return
            raise

    def turn(
        self,
        partition: int,
        first: int | None = None,
        get_ready: Callable[[], Awaitable[object]] | None = None,
    ) -> AbstractAsyncContextManager[list[Entry] | None]:
        return self.live.turn(partition, first, get_ready)

    async def start(self, partition: int) -> int:
        """Where the live log starts."""
        return await self.live.start(partition)

    async def skip(self, partition: int, position: int, reason: str) -> None:
        await self.live.skip(partition, position, reason)

    async def copy_mark(self, partition: int) -> str:
        return await read_copy_mark(self.live, partition)

    async def set_copy_mark(self, partition: int, mark: str) -> None:
        await set_copy_mark(self.live, partition, mark)

    async def close(self) -> None:
        try:
            if self._watch and self.archive:
                await self._watch.close()
                await self.archive.place.close()
        finally:
            await self.live.close()

    async def watch(self, partition: int) -> None:
        """Raise `LogMismatch` if the log is behind its archive: now, or at a later append.

        An archive that does not answer raises nothing.
        """
        if self._watch:
            await self._watch.check(partition)

    async def archive_end(self, partition: int) -> tuple[Checkpoint | None, int | None]:
        """Where the archive ends and when it last grew, as far as it tells without a long wait."""
        return await self._watch.end(partition) if self._watch else (None, None)

    @property
    def archive_is_down(self) -> bool:
        return self._watch is None or self._watch.out_of_reach

    async def require_not_behind(self, partition: int, end: Checkpoint) -> None:
        """Raise unless the log has reached `end`, the archive's. Its digest may be unknown."""
        if end == START or self.archive is None:
            return
        last = end.offset - 1
        try:
            entry = await live_entry(self.live, partition, last)
        except Gap:
            return
        if entry and end.digest in ("", entry.digest):
            return
        reached = (await self.head(partition)).offset - 1
        final = await live_entry(self.live, partition, reached) if reached else None
        if final and isinstance(note_of(final), Seal):
            return  # A sealed log takes no command, and its copy goes on with the archive.
        log = f"partition {partition} of the log at {self.address}"
        if entry:
            raise LogMismatch(
                f"{self.archive.label} has another event {last} than {log}. Numbers could repeat, "
                "so the partition is stopped: check the URLs and the name, then see what "
                "`sequencer archive --dry-run` says"
            )
        raise LogMismatch(
            f"{log} ends at event {reached}, but {self.archive.label} has event {last}, so the log "
            "was restored or lost. Numbers could repeat, so the partition is stopped: stop the "
            "writers, run `sequencer import` with the archive's URL, and then `sequencer resume` "
            "with a margin"
        )

    async def is_out_of_reach(self, partition: int, checkpoint: Checkpoint) -> bool:
        """Whether the event before `checkpoint` is trimmed, and the archive cannot show it now."""
        if checkpoint == START or not await self._is_trimmed(partition, checkpoint):
            return False
        if self.archive and not self.archive_is_down:
            with suppress(Unavailable, LogDamaged):
                offset = checkpoint.offset - 1
                if await self.archive.holding(partition, offset, hurry=True):
                    return not await self.entry(partition, offset)
        return True

    async def _is_trimmed(self, partition: int, point: Checkpoint) -> bool:
        return await self.live.start(partition) > max(1, point.offset - 1)

    async def _won_before_a_trim(
        self, partition: int, after: Checkpoint, last: Entry
    ) -> Checkpoint | None:
        """The live log cannot recognize an append that is sent again once `after` is trimmed."""
        if await self._is_trimmed(partition, after):
            stored = await self.entry(partition, last.offset)
            if stored and stored.digest == last.digest:
                return Checkpoint.after(stored)
        return None


def with_archive(log: PLog, *, url: str | None, name: str, timeout_seconds: float) -> PLog:
    """A log in memory starts anew with each connection, so it has no archive."""
    if isinstance(log, MemoryLog):
        return log
    archive = Archive(parse_archive_url(url)(timeout_seconds), name) if url else None
    return ArchivedLog(log, archive)


def archive_of(log: PLog) -> Archive | None:
    return log.archive if isinstance(log, ArchivedLog) else None
