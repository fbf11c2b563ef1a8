"""One of SQLAlchemy's connections, as the core sees it."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from sqlalchemy import Connection, text
from sqlalchemy.util import await_only

from sequencer.orm.database import Database

T = TypeVar("T")


class AlchemyDatabase(Database):
    """With an async driver it is used where SQLAlchemy runs its own blocking code: `run_sync`."""

    def __init__(self, connection: Connection) -> None:
        dialect = connection.dialect
        super().__init__("mariadb" if getattr(dialect, "is_mariadb", False) else dialect.name)
        self._connection = connection

    def run(self, statement: str, *parameters: object) -> list[tuple[Any, ...]]:
        named = {f"p{index}": value for index, value in enumerate(parameters)}
        result = self._connection.execute(text(statement % tuple(f":{n}" for n in named)), named)
        return [tuple(row) for row in result] if result.returns_rows else []

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._connection.begin():
            yield

    def end_reading(self) -> None:
        self._connection.rollback()

    @contextmanager
    def another(self) -> Iterator[Database]:
        engine = self._connection.engine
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


def in_sqlite_transaction(connection: Connection) -> bool:
    """As the driver sees it. A COMMIT that fails leaves SQLite's transaction open."""
    return getattr(connection.connection.driver_connection, "in_transaction", None) is True


def in_autocommit(connection: Connection) -> bool:
    # On SQLite, applications switch the driver to autocommit in order to send BEGIN themselves.
    if in_sqlite_transaction(connection):
        return False
    driver = connection.connection.dbapi_connection
    return bool(driver and connection.dialect.detect_autocommit_setting(driver))
