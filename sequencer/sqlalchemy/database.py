"""One of SQLAlchemy's connections, as the core sees it."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, TypeVar

from sqlalchemy import Connection, CursorResult, TextClause, text
from sqlalchemy.exc import DBAPIError, DisconnectionError, InvalidRequestError
from sqlalchemy.exc import TimeoutError as PoolTimeout
from sqlalchemy.util import await_only, greenlet_spawn

from sequencer.orm.database import Database
from sequencer.orm.deadline import Overdue

T = TypeVar("T")


class AlchemyDatabase(Database):
    """With an async driver it is used where SQLAlchemy runs its own blocking code: `run_sync`."""

    # A bare StatementError is not among them: it may wrap the exception of a signal handler.
    errors = (DBAPIError, DisconnectionError, InvalidRequestError, PoolTimeout)

    def __init__(self, connection: Connection, *, returned: bool = False) -> None:
        """`returned`: the connection is back in the engine's pool, which so has one to spare."""
        dialect = connection.dialect
        super().__init__("mariadb" if getattr(dialect, "is_mariadb", False) else dialect.name)
        self._connection = connection
        self._returned = returned

    @property
    def session(self) -> object:
        return self._connection.connection.dbapi_connection

    def run(self, statement: str, *parameters: object) -> list[tuple[Any, ...]]:
        result = self._execute(statement, parameters)
        return [tuple(row) for row in result] if result.returns_rows else []

    def change(self, statement: str, *parameters: object) -> int:
        return self._execute(statement, parameters).rowcount

    def _execute(self, statement: str, parameters: tuple[object, ...]) -> CursorResult[Any]:
        named = {f"p{index}": value for index, value in enumerate(parameters)}
        return self._connection.execute(_clause(statement, len(parameters)), named)

    def schema_of(self, table: str) -> str | None:
        """SQLAlchemy applies `schema_translate_map` to no statement that is given as text."""
        connection = self._connection
        schema = (connection.get_execution_options().get("schema_translate_map") or {}).get(None)
        return (
            schema if schema and connection.dialect.has_table(connection, table, schema) else None
        )

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._connection.begin():
            yield

    def end_reading(self) -> None:
        self._connection.rollback()

    @contextmanager
    def another(self) -> Iterator[Database]:
        engine = self._connection.engine
        if self._returned:
            with engine.connect() as connection:
                yield self.in_transactions(connection)
            return
        pool = engine.pool.recreate()  # Callers who each hold a connection may have used it up.
        try:
            with Connection(engine, pool.connect()) as connection:
                yield self.in_transactions(connection)
        finally:
            pool.dispose()

    @classmethod
    def in_transactions(cls, connection: Connection) -> "AlchemyDatabase":
        """For a connection of our own. In autocommit, a limit on waiting would not hold."""
        if connection.dialect.name != "sqlite":
            connection.execution_options(isolation_level="READ COMMITTED")
        return cls(connection)

    def wait_for(self, call: Callable[[], T]) -> T:
        if self._connection.dialect.is_async:
            return await_only(asyncio.to_thread(call))
        return call()

    def _within(self, seconds: float, call: Callable[[], T]) -> T:
        if self._connection.dialect.is_async:
            return await_only(_in_task_within(seconds, call))
        return super()._within(seconds, call)


async def _in_task_within(seconds: float, call: Callable[[], T]) -> T:
    """Unlike `wait_for`, this does not wait for the cancellation, which a driver may hold up."""
    task = asyncio.ensure_future(greenlet_spawn(call))
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    try:
        await asyncio.wait([task], timeout=seconds)
        if not task.done():
            raise Overdue
    finally:
        task.cancel()
    return task.result()


@lru_cache(256)
def _clause(statement: str, count: int) -> TextClause:
    """A colon in the name of a schema must not pass for a parameter."""
    return text(statement.replace(":", r"\:") % tuple(f":p{index}" for index in range(count)))


def in_sqlite_transaction(connection: Connection) -> bool:
    """As the driver sees it. A COMMIT that fails leaves SQLite's transaction open."""
    return getattr(connection.connection.driver_connection, "in_transaction", None) is True


def in_autocommit(connection: Connection) -> bool:
    # On SQLite, applications switch the driver to autocommit in order to send BEGIN themselves.
    if in_sqlite_transaction(connection):
        return False
    driver = connection.connection.dbapi_connection
    return bool(driver and connection.dialect.detect_autocommit_setting(driver))
