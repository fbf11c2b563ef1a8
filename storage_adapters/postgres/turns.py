"""Fair turns among the writers of a partition, from the queue of an advisory lock.

The lock belongs to an idle transaction, which the server ends if its holder freezes. Safety never
depends on it.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from storage_adapters.errors import StorageError
from storage_adapters.pool import Pool
from storage_adapters.postgres.connection import Connection

_MAX_HOLD_MS = 2000
# Longer than a turn can be held, so that a waiter outlasts a frozen holder.
_MAX_WAIT_SECONDS = 3.0
_LOCK = f"""SELECT set_config('idle_in_transaction_session_timeout', '{_MAX_HOLD_MS}', true),
    pg_advisory_xact_lock(%(lock)s)"""


class Turns:
    def __init__(self, pool: Pool[Connection], log: int, timeout_seconds: float) -> None:
        self._pool = pool
        # A turn keeps its connection, and must leave one for the work that is done in it.
        self._one_at_a_time = asyncio.Lock()
        self._wait_seconds = min(_MAX_WAIT_SECONDS, timeout_seconds)
        self._log = log
        self._mine: set[int] = set()

    def lock_of(self, partition: int) -> int:
        return self._log ^ partition

    def is_mine(self, partition: int) -> bool:
        return partition in self._mine

    @asynccontextmanager
    async def take(self, partition: int) -> AsyncIterator[None]:
        async with AsyncExitStack() as turn:
            with suppress(StorageError):  # Go on without it: the append reports a real fault.
                async with self._pool.deadline(self._wait_seconds), AsyncExitStack() as attempt:
                    await attempt.enter_async_context(self._one_at_a_time)
                    connection = await attempt.enter_async_context(self._pool.borrow())
                    await connection.execute(_LOCK, {"lock": self.lock_of(partition)}, commit=False)
                    await turn.enter_async_context(attempt.pop_all())
                    turn.push_async_callback(self._unlock, connection)
            self._mine.add(partition)
            turn.callback(self._mine.discard, partition)
            yield

    async def _unlock(self, connection: Connection) -> None:
        try:
            async with self._pool.deadline(self._wait_seconds):
                await connection.commit()
        except StorageError:
            await connection.close()  # Hanging up releases the lock too.
