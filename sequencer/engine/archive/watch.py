"""Keeps track of how far the archive has come, for a writer that must never wait long for it."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from contextvars import Context
from math import inf

from projections.numbers import MAX_NUMBER
from sequencer import metrics
from sequencer.engine.archive.catalog import Archive
from sequencer.errors import LogDamaged, LogMismatch, NewerFormat, SequencerError
from sequencer.tasks import stop
from storage_adapters.loggers import logger
from storage_adapters.ports import START, Checkpoint

POLL_SECONDS = 60.0
RETRY_SECONDS = 2.0
#: Nobody archives further events and then restores the log in less time than this.
QUIET_SECONDS = 1.0


class Watch:
    def __init__(
        self, archive: Archive, require_held: Callable[[int, Checkpoint], Awaitable[None]]
    ) -> None:
        """`require_held` raises `LogMismatch` if the log lacks the archive's last event."""
        #: For each partition, the furthest point that the archive was seen to have.
        self.ends: dict[int, Checkpoint] = {}
        #: The partitions whose log was found not to hold that point.
        self.behind: set[int] = set()
        #: Whether the last look failed. Nobody waits for the archive until one succeeds.
        self.out_of_reach = False
        self._archive = archive
        self._require_held = require_held
        self._written_ms: dict[int, int] = {}
        #: For each partition, the loop's time of the last look, or of the last append that won.
        self._current_at: dict[int, float] = {}
        self._polls: dict[int, asyncio.Task[None]] = {}

    async def check(self, partition: int) -> None:
        """Raise `LogMismatch` if the log is behind. Keeps looking in the background from now on."""
        await self.end(partition)
        await self.compare(partition)

    async def end(self, partition: int) -> tuple[Checkpoint | None, int | None]:
        """Where the archive ends and when it last grew, or None for what is not known."""
        seen = False
        if not self.out_of_reach:
            seen = await self._look(partition, hurry=True)
            if not seen and partition in self._polls:  # A new poll tries again at once.
                await stop(self._polls.pop(partition))
        if partition not in self._polls:
            self._polls[partition] = asyncio.create_task(
                self._poll(partition, POLL_SECONDS if seen else 0),
                name="sequencer-archive",
                context=Context(),
            )
        return (self.ends[partition], self._written_ms.get(partition)) if seen else (None, None)

    async def before_append(self, partition: int) -> float:
        """Look again if this writer has been quiet. Returns the time to give to `note_append`.

        A restore may have taken the log back to just where a quiet writer has left it.
        """
        clock = asyncio.get_running_loop().time
        quiet = clock() - self._current_at.get(partition, -inf) > QUIET_SECONDS
        if quiet and partition in self._polls:
            await self.end(partition)
        return clock()

    def note_append(self, partition: int, sent_at: float) -> None:
        """An append that has won proves that the log had no events which this writer lacked."""
        self._current_at[partition] = sent_at

    async def compare(self, partition: int) -> None:
        """Like `check`, by what is known of the archive already."""
        try:
            await self._require_held(partition, self.ends.get(partition, START))
        except LogMismatch:
            self.behind.add(partition)
            self._archive.forget(partition)
            raise
        self.behind.discard(partition)

    async def close(self) -> None:
        for poll in list(self._polls.values()):
            await stop(poll)

    async def _poll(self, partition: int, pause_seconds: float) -> None:
        while True:
            await asyncio.sleep(pause_seconds)
            seen = await self._look(partition, hurry=False)
            with suppress(SequencerError):  # The next append raises it, if it is a mismatch.
                await self.compare(partition)
            longer = min(POLL_SECONDS, max(RETRY_SECONDS, 2 * pause_seconds))
            pause_seconds = POLL_SECONDS if seen else longer

    async def _look(self, partition: int, *, hurry: bool) -> bool:
        try:
            await self._learn_end(partition, hurry=hurry)
        except SequencerError as error:
            if not self.out_of_reach:
                logger.warning("%s; until it answers, a restored log can go unnoticed", error)
            self.out_of_reach = True
            return False
        self.out_of_reach = False
        self._current_at[partition] = asyncio.get_running_loop().time()
        return True

    async def _learn_end(self, partition: int, *, hurry: bool) -> None:
        archive = self._archive
        try:
            header = await archive.end(partition, hurry=hurry)
        except (LogDamaged, NewerFormat) as error:
            # The name of the last segment still proves that the log has had its first event.
            logger.warning("%s", error)
            first = await archive.first_up_to(partition, MAX_NUMBER, hurry=hurry)
            self.ends[partition] = Checkpoint((first or 0) + 1)
            return
        self.ends[partition] = header.end if header else START
        metrics.ARCHIVED.labels(archive.name, partition).set(header.last if header else 0)
        if header:
            self._written_ms[partition] = header.time_ms
            written = header.time_ms / 1000
            age = metrics.ARCHIVE_AGE.labels(archive.name, partition)
            age.set_function(lambda: max(0, time.time() - written))
