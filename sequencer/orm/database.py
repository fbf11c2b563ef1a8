"""What the core needs from a framework: one connection to the application's database."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, TypeVar

from sequencer.errors import Busy, SequencerError, Unavailable, UsageError
from sequencer.orm.deadline import Overdue, call_within

T = TypeVar("T")

_DIALECTS = ("postgresql", "sqlite", "mariadb", "mysql")


class Database(ABC):
    #: What the framework and its driver raise when the database fails.
    errors: tuple[type[Exception], ...]

    def __init__(self, dialect: str) -> None:
        if dialect not in _DIALECTS:
            raise UsageError(
                "numbers inside a transaction need PostgreSQL, SQLite, MariaDB or MySQL, not "
                f"{dialect}"
            )
        self.dialect = dialect
        self.is_mysql = dialect in ("mariadb", "mysql")

    @property
    @abstractmethod
    def session(self) -> object:
        """The driver's connection, which is another object after each reconnect."""

    @abstractmethod
    def run(self, statement: str, *parameters: object) -> list[tuple[Any, ...]]:
        """Run a statement with `%s` for each parameter, and return its rows."""

    @abstractmethod
    def change(self, statement: str, *parameters: object) -> int:
        """Like `run`, but returns the count of rows that the statement has changed."""

    @abstractmethod
    def transaction(self) -> AbstractContextManager[object]:
        """Commits at its end, or rolls back. Never used inside the application's transaction."""

    @abstractmethod
    def end_reading(self) -> None:
        """End the transaction that a read outside `transaction` has begun, if there is one."""

    @abstractmethod
    def another(self) -> AbstractContextManager["Database"]:
        """Another connection to the same database, for the length of the block."""

    @contextmanager
    def ending_with(self, cleanup: Callable[[], object]) -> Iterator[None]:
        """Like `finally`, but a failure of the cleanup does not replace the block's exception.

        The exception of a signal handler can break the connection, and must not be lost for that.
        """
        try:
            yield
        except BaseException:
            with suppress(*self.errors):
                cleanup()
            raise
        cleanup()

    def schema_of(self, table: str) -> str | None:
        """The schema in which the framework looks for a table, unless the database decides."""
        return None

    def wait_for(self, call: Callable[[], T]) -> T:
        """Make a call that blocks. An async framework moves it off its event loop."""
        return call()

    def apart(self, work: Callable[["Database"], T], seconds: float) -> T:
        """Do `work` on another connection. Raises `Busy` if that takes longer than `seconds`.

        The limit is kept on our side, since a full pooler lets a statement wait without a word.
        """

        def connect_and_work() -> T:
            with self.another() as other:
                return work(other)

        if self.dialect == "sqlite":  # Its busy time-out bounds every wait.
            return connect_and_work()
        try:
            return self._within(seconds, lambda: _with_our_errors(connect_and_work))
        except Overdue:
            raise Busy(
                f"a second connection to the application's database got no answer in {seconds:g} "
                "s; if it goes through a pooler such as PgBouncer, that pool is full"
            ) from None

    def _within(self, seconds: float, call: Callable[[], T]) -> T:
        return call_within(seconds, call)


def _with_our_errors(call: Callable[[], T]) -> T:
    """Drivers fail to connect with errors of many kinds. No signal handler runs in this thread."""
    try:
        return call()
    except SequencerError:
        raise
    except Exception as error:
        raise Unavailable(
            "a second connection to the application's database has failed: "
            f"{type(error).__name__}: {error}"
        ) from error
