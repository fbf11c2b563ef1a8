"""What the core needs from a framework: one connection to the application's database."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from sequencer.errors import UsageError

T = TypeVar("T")

_DIALECTS = ("postgresql", "sqlite", "mariadb", "mysql")


class Database(ABC):
    def __init__(self, dialect: str) -> None:
        if dialect not in _DIALECTS:
            raise UsageError(
                "numbers inside a transaction need PostgreSQL, SQLite, MariaDB or MySQL, not "
                f"{dialect}"
            )
        self.dialect = dialect

    @abstractmethod
    def run(self, statement: str, *parameters: object) -> list[tuple[Any, ...]]:
        """Run a statement with `%s` for each parameter, and return its rows."""

    @abstractmethod
    def transaction(self) -> AbstractContextManager[object]:
        """Commits at its end, or rolls back. Never used inside the application's transaction."""

    @abstractmethod
    def end_reading(self) -> None:
        """End the transaction that a read outside `transaction` has begun, if there is one."""

    @abstractmethod
    def another(self) -> AbstractContextManager["Database"]:
        """A new connection to the same database, closed after the block."""

    def wait_for(self, call: Callable[[], T]) -> T:
        """Make a call that blocks. An async framework moves it off its event loop."""
        return call()
