"""Saves a projector's position and the work of its function in one transaction."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

from msgspec.structs import replace

from sequencer.errors import InvalidInput, SequencerError, Unavailable, UsageError
from sequencer.orm.database import Database
from sequencer.orm.projectors.table import TABLE, Progress, ProjectorTable, Row
from sequencer.protocol.messages import as_handler_failure

F = TypeVar("F", bound=Callable[..., object])

_ONLY_PLAIN = "a projector's functions must be plain `def`s, without `async` or `yield`"


class OpenTransaction(NamedTuple):
    """What a framework gives for a transaction that commits at the end of its block."""

    database: Database
    #: Calls a function with what the application knows the transaction by, and flushes its work.
    call: Callable[[Callable[[Any], object]], object]


class WorkFailed(Exception):
    """The application's function, or the commit of its work, has raised the cause."""


class SavedRow:
    """Each call is a transaction. It raises `Unavailable` if the table cannot be used."""

    def __init__(
        self, name: str, begin: Callable[[], AbstractContextManager[OpenTransaction]]
    ) -> None:
        self._name = name
        self._begin = begin

    def load(self) -> Row:
        with self._translating(), self._begin() as transaction:
            return ProjectorTable(transaction.database, self._name).read()

    def save(
        self, old: Row, progress: Progress, work: Callable[[Any], object] | None = None
    ) -> bool:
        """Replace the row and do the work, or neither. False if the row is no longer `old`."""
        working, marked = False, replace(old.progress, half_applied=True)
        with self._translating():
            try:
                with self._begin() as transaction:
                    table = ProjectorTable(transaction.database, self._name)
                    revision = table.replace(old, marked if work else progress)
                    if revision and work:
                        working = True
                        transaction.call(partial(_call_now, work))
                        # Also fails in a transaction that a swallowed error has doomed.
                        if not table.replace(Row(revision), progress):
                            raise UsageError("a projector's function must not roll back")
                return revision is not None
            except Exception as error:
                if working:
                    raise WorkFailed from error
                raise

    @contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except (SequencerError, WorkFailed):
            raise
        except Exception as error:
            raise Unavailable(
                f"projector {self._name!r} cannot use the table {TABLE}; is the database up, and "
                f"migrated? {as_handler_failure(error)}"
            ) from None


def _call_now(work: Callable[[Any], object], transaction: object) -> None:
    """A decorator can hide an `async def` from `check_function`."""
    result = work(transaction)
    if inspect.iscoroutine(result):
        result.close()  # Or Python would warn that it was never awaited.
    if inspect.iscoroutine(result) or inspect.isgenerator(result) or inspect.isasyncgen(result):
        raise UsageError(_ONLY_PLAIN)


def check_function(function: F) -> F:
    """Calling one of these would do nothing, and the position would move on all the same."""
    lazy = (inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction)
    if not callable(function) or any(check(function) for check in lazy):
        raise InvalidInput(_ONLY_PLAIN)
    return function
