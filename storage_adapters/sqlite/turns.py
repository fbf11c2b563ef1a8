"""Fair turns among the writers of one file, through lock files that appear when they first clash.

A waiter holds the gate until it has the turn. The last holder must pass the gate too, so it
cannot take the turn straight back. Safety never depends on these locks.
"""

import asyncio
import os
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl

_POLL_SECONDS = 0.001
# After this a writer goes on without the turn, in case its holder is frozen.
_MAX_WAIT_SECONDS = 2.0


class Turns:
    def __init__(self, database: Path, log: int) -> None:
        self._folder = f"{database}-turns"
        self._log = log
        self._mine: set[int] = set()

    def is_anothers(self, partition: int) -> bool:
        if partition in self._mine or not os.access(self._folder, os.F_OK):
            return False
        with self._try_lock(partition, "gate") as gate, self._try_lock(partition, "turn") as turn:
            return not (gate and turn)

    @asynccontextmanager
    async def take(self, partition: int) -> AsyncIterator[None]:
        with suppress(OSError):
            os.makedirs(self._folder, exist_ok=True)
        deadline = asyncio.get_running_loop().time() + _MAX_WAIT_SECONDS
        with ExitStack() as turn:
            with await self._wait_for(partition, "gate", deadline):
                turn.enter_context(await self._wait_for(partition, "turn", deadline))
            self._mine.add(partition)
            turn.callback(self._mine.discard, partition)
            yield

    async def _wait_for(self, partition: int, lock: str, deadline: float) -> ExitStack:
        while True:
            with ExitStack() as stack:
                locked = stack.enter_context(self._try_lock(partition, lock))
                if locked or asyncio.get_running_loop().time() > deadline:
                    return stack.pop_all()
            await asyncio.sleep(_POLL_SECONDS)

    @contextmanager
    def _try_lock(self, partition: int, lock: str) -> Iterator[bool]:
        """Yields False if another writer holds the lock. Where locks do not work, nobody does."""
        free = True
        with ExitStack() as stack:
            if sys.platform != "win32":
                path = f"{self._folder}/{self._log}-{partition}.{lock}"
                try:
                    descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o666)
                    stack.callback(os.close, descriptor)
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    # Closing is not enough if a forked child shares the descriptor.
                    stack.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)
                except OSError as error:
                    free = not isinstance(error, BlockingIOError)
            yield free
