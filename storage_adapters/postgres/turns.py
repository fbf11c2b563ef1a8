"""Fair turns among the writers of a partition, from the queue of an advisory lock.

A turn is one transaction, and mostly two round trips. The first waits for the lock and reads the
log's tail. The second appends and commits, which hands the lock on. The server ends the transaction
if its holder freezes. Safety never depends on the lock.

What is read in between goes through the same connection, since all other sessions of a pooler may
be waiting for this very lock.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

from storage_adapters.errors import StorageError
from storage_adapters.pool import Pool
from storage_adapters.ports import MAX_TURN_SECONDS
from storage_adapters.postgres.connection import Parameters, PostgresConnection, Row
from storage_adapters.postgres.driver import query

T = TypeVar("T")

# Longer than a turn can be held, so that a waiter outlasts a frozen holder.
_MAX_WAIT_SECONDS = MAX_TURN_SECONDS + 1
_LOCK = f"""SELECT pg_advisory_xact_lock(%(lock)s),
    set_config('idle_in_transaction_session_timeout', '{MAX_TURN_SECONDS * 1000:.0f}', true)"""


class Turns:
    def __init__(self, pool: Pool[PostgresConnection], log: int, timeout_seconds: float) -> None:
        self._pool = pool
        # A turn keeps its connection, and must leave some for other work.
        self._one_at_a_time = asyncio.Lock()
        self._wait_seconds = min(_MAX_WAIT_SECONDS, timeout_seconds)
        self._log = log
        self._mine: set[int] = set()
        #: The open turn's partition and connection.
        self._open: tuple[int, PostgresConnection] | None = None
        self._in_use = asyncio.Lock()

    def lock_of(self, partition: int) -> int:
        return self._log ^ partition

    def is_mine(self, partition: int) -> bool:
        return partition in self._mine

    @asynccontextmanager
    async def take(
        self, partition: int, statement: str, parameters: Parameters
    ) -> AsyncIterator[list[Row] | None]:
        """Yields the rows of `statement`, as of the turn's start, or None if there is no turn."""
        rows = None
        with suppress(StorageError):  # Go on without it: the append reports a real fault.
            async with self._pool.deadline(self._wait_seconds):
                rows = await self._begin(partition, statement, parameters)
        self._mine.add(partition)
        try:
            yield rows
        finally:
            self._mine.discard(partition)
            await self.end(partition)

    async def read(self, statement: str, parameters: Parameters) -> list[Row]:
        """Run a statement that only reads."""
        if self._open:
            async with self._in_use:
                if connection := await self._connection():
                    return await self._run(
                        connection, lambda _: connection.rows(statement, parameters, commit=False)
                    )
        return await query(self._pool, statement, parameters)

    async def write(self, partition: int, work: Callable[[PostgresConnection], Awaitable[T]]) -> T:
        """Run `work`, which commits, and so ends the partition's turn if that is open."""
        if self._open and self._open[0] == partition:
            async with self._in_use:
                if connection := await self._connection():
                    return await self._run(connection, work)
        return await self._pool.run(work, repeatable=False)

    async def end(self, partition: int) -> None:
        """Pass the partition's turn on, if it is open."""
        if (turn := self._open) and turn[0] == partition:
            # A caller who is cancelled must not hang up on another task's statement.
            await asyncio.shield(self._commit(turn))

    async def _commit(self, turn: tuple[int, PostgresConnection]) -> None:
        async with self._in_use:
            if self._open is turn and (connection := await self._connection()):
                with suppress(StorageError):  # Hanging up releases the lock too.
                    await self._run(connection, PostgresConnection.commit)

    async def _begin(self, partition: int, statement: str, parameters: Parameters) -> list[Row]:
        await self._one_at_a_time.acquire()
        try:
            connection = await self._pool.acquire()
        except BaseException:
            self._one_at_a_time.release()
            raise
        try:
            locking = {**parameters, "lock": self.lock_of(partition)}
            rows = await connection.rows(statement, locking, after=_LOCK, commit=False)
        except BaseException as error:
            self._one_at_a_time.release()
            await self._pool.release(connection, error)
            raise
        self._open = (partition, connection)
        return rows

    async def _connection(self) -> PostgresConnection | None:
        """That of the open turn, unless the server has ended it."""
        if self._open and not self._open[1].is_alive():
            # As a cancellation, so that the pool drops this connection and keeps its others.
            await self._let_go(asyncio.CancelledError())
        return self._open[1] if self._open else None

    async def _run(
        self, connection: PostgresConnection, work: Callable[[PostgresConnection], Awaitable[T]]
    ) -> T:
        try:
            async with self._pool.deadline():
                result = await work(connection)
        except BaseException as error:
            await self._let_go(error)
            raise
        if not connection.in_transaction:
            await self._let_go(None)
        return result

    async def _let_go(self, error: BaseException | None) -> None:
        if turn := self._open:
            self._open = None
            self._one_at_a_time.release()
            await self._pool.release(turn[1], error)
