"""The state as a group sees it: what it has read, with its own changes on top."""

import asyncio
from collections.abc import Iterable
from itertools import filterfalse
from typing import Any

from projections.layout import Values
from sequencer.engine.state import State
from sequencer.errors import Unavailable


class Overlay:
    """The state takes in `changes` only once their events are durable."""

    def __init__(self, state: State) -> None:
        self.before: Values = {}
        self.changes: Values = {}
        #: The error that a read has raised. The group raises it again, as a handler may catch it.
        self.fault: Exception | None = None
        self._state = state
        self._expected_absent: list[str] = []
        #: When each of the reads that are running began.
        self._reads_began: list[float] = []

    def get(self, key: str) -> Any:
        """A value that was loaded or changed, or else None."""
        return self.changes[key] if key in self.changes else self.before.get(key)

    def knows(self, key: str) -> bool:
        return key in self.changes or key in self.before

    def expect_absent(self, key: str) -> Any:
        """Like `get`, but an unknown key is checked later, by `confirm_absent`."""
        if key in self.changes:
            return self.changes[key]
        if key in self.before:
            return self.before[key]
        self._expected_absent.append(key)
        return None

    async def confirm_absent(self) -> bool:
        """Check `expect_absent`'s guesses in one read. If one was wrong, drop the changes."""
        keys, self._expected_absent = self._expected_absent, []
        await self.load(keys)
        if all(self.before[key] is None for key in keys):
            return True
        self.changes = {}
        return False

    async def load(self, keys: Iterable[str]) -> None:
        if missing := dict.fromkeys(filterfalse(self.before.__contains__, keys)):
            self._reads_began.append(began := asyncio.get_running_loop().time())
            try:
                self.before.update(await self._state.read(missing))
            except Exception as error:
                self.fault = error
                raise
            finally:
                self._reads_began.remove(began)

    def blame_store(self, limit_seconds: float) -> None:
        """Call when a handler times out. The store is at fault if one read took most of the time.

        The group then runs again, which a handler that merely reads too much must not cause.
        """
        now = asyncio.get_running_loop().time()
        if self._reads_began and now - self._reads_began[0] > limit_seconds / 2:
            self.fault = Unavailable(f"the store at {self._state.store.address} is too slow")
