"""Keeps a busy writer from starving another: catching up takes longer than appending again."""

import asyncio

_FIRST_PAUSE_SECONDS = 0.008
_MAX_PAUSE_SECONDS = 0.25


class Backoff:
    """After it beats another writer, a writer pauses. The pause doubles until it loses once."""

    def __init__(self) -> None:
        self._pause_seconds = _FIRST_PAUSE_SECONDS
        self._resume_at = 0.0

    def note_contest(self, *, won: bool) -> None:
        if won:
            self._resume_at = asyncio.get_running_loop().time() + self._pause_seconds
            self._pause_seconds = min(2 * self._pause_seconds, _MAX_PAUSE_SECONDS)
        else:
            self._pause_seconds = _FIRST_PAUSE_SECONDS

    async def give_way(self) -> None:
        seconds_left = self._resume_at - asyncio.get_running_loop().time()
        if seconds_left > 0:
            await asyncio.sleep(seconds_left)
