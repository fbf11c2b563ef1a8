"""Keeps the pages from slowing the commands, with which they share one event loop."""

from asyncio import Lock, sleep, timeout
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from time import monotonic

from sequencer.errors import Busy

MAX_WAITING = 16
#: While commands come in, the pages rest this many times as long as they have worked.
_REST_FACTOR = 19
# A long turn has mostly waited for storage, which slows no command, so the rest is capped.
_MAX_REST_SECONDS = 1.0
_MAX_TURN_SECONDS = 10.0


class Pace:
    """Pages work in short turns, one at a time, so more visitors do not mean more work a second."""

    def __init__(self, is_issuing: Callable[[], bool]) -> None:
        self._is_issuing = is_issuing
        self._lock = Lock()
        self._waiting = 0
        self._rest_until = 0.0

    @asynccontextmanager
    async def turn(self, *, patient: bool = False) -> AsyncIterator[None]:
        """Raises `Busy` if the turn takes too long or, unless `patient`, if too many wait."""
        if self._waiting >= MAX_WAITING and not patient:
            raise Busy("too many pages are being loaded; try again in a moment")
        self._waiting += 1
        try:
            async with self._lock:
                await sleep(self._rest_until - monotonic() if self._is_issuing() else 0)
                began = monotonic()
                try:
                    async with timeout(_MAX_TURN_SECONDS):
                        yield
                except TimeoutError:
                    raise Busy("the log or the store is slow; try again in a moment") from None
                finally:
                    now = monotonic()
                    self._rest_until = now + min(_REST_FACTOR * (now - began), _MAX_REST_SECONDS)
        finally:
            self._waiting -= 1
