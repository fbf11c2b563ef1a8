"""Writes a partition's changes to the store in batches, in the background."""

import asyncio
from contextlib import suppress
from contextvars import Context

from sequencer.engine.state import Stale, State
from sequencer.errors import LogMismatch
from sequencer.tasks import CLOSE_SECONDS, stop
from storage_adapters.loggers import logger


class Flusher:
    def __init__(self, state: State) -> None:
        #: Why the last flush failed, until one succeeds.
        self.error: Exception | None = None
        self._state = state
        self._task = asyncio.create_task(self._run(), name="sequencer-flusher", context=Context())

    async def close(self) -> None:
        """Try one last flush. If that fails nothing is lost: the next start replays more."""
        with suppress(TimeoutError):
            async with asyncio.timeout(CLOSE_SECONDS):
                await self._try_flush()
        await stop(self._task)

    async def _run(self) -> None:
        state, settings = self._state, self._state.settings
        while True:
            await state.dirty.wait()
            base = state.base
            with suppress(TimeoutError):
                async with asyncio.timeout(settings.flush_interval_seconds):
                    await state.urgent.wait()
            if state.base is base or state.urgent.is_set():
                while not await self._try_flush(unless_another=not state.urgent.is_set()):
                    await asyncio.sleep(settings.retry_interval_seconds)

    async def _try_flush(self, *, unless_another: bool = False) -> bool:
        """With `unless_another`, leave the flush to another writer: all have the same changes."""
        try:
            with suppress(Stale):  # The state has already asked its owner to actualize.
                if not (unless_another and await self._state.another_flushes()):
                    await self._state.flush()
        except Exception as error:
            if isinstance(error, LogMismatch):  # A failover has dropped replayed events.
                self._state.invalidate()
            if self.error is None:
                logger.warning("%s cannot flush, and will retry: %s", self._state.label, error)
            self.error = error
            return False
        if self.error is not None:
            logger.info("%s flushes again", self._state.label)
        self.error = None
        return True
