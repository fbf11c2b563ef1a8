"""Fair turns among the writers of a partition, from the queue of an advisory lock.

The lock belongs to an idle transaction, which the server ends if its holder freezes. Safety never
depends on it.
"""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from storage_adapters.errors import StorageError
from storage_adapters.pool import Pool
from storage_adapters.postgres.driver import Connection, PostgresDriver

_MAX_HOLD_MS = 2000
# Longer than a turn can be held, so that a waiter outlasts a frozen holder.
_MAX_WAIT_SECONDS = 3.0
_CONNECTIONS = 4


class Turns:
    def __init__(self, driver: PostgresDriver, log: int) -> None:
        self._pool = Pool(driver, _CONNECTIONS)
        self._wait_seconds = min(_MAX_WAIT_SECONDS, driver.timeout_seconds)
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
                    connection = await attempt.enter_async_context(self._pool.borrow())
                    await self._lock(connection, partition)
                    await turn.enter_async_context(attempt.pop_all())
                    turn.push_async_callback(self._unlock, connection)
            self._mine.add(partition)
            turn.callback(self._mine.discard, partition)
            yield

    async def close(self) -> None:
        await self._pool.close()

    async def _lock(self, connection: Connection, partition: int) -> None:
        await connection.execute(
            f"BEGIN; SET LOCAL idle_in_transaction_session_timeout = {_MAX_HOLD_MS};"
            f"SELECT pg_advisory_xact_lock({self.lock_of(partition):d})",
            prepare=False,
        )

    async def _unlock(self, connection: Connection) -> None:
        try:
            async with self._pool.deadline(self._wait_seconds):
                await connection.execute("COMMIT", prepare=False)
        except StorageError:
            await connection.close()  # Hanging up releases the lock too.
