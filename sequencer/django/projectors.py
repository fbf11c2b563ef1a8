"""Projectors whose function runs inside `transaction.atomic`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial

from django.db import DEFAULT_DB_ALIAS, connections, transaction

from sequencer.django.database import DjangoDatabase
from sequencer.engine.following.follower import Batch
from sequencer.errors import UsageError
from sequencer.orm.projectors.projector import Projector, check_name
from sequencer.orm.projectors.saving import OpenTransaction


def projector(
    name: str,
    *,
    using: str = DEFAULT_DB_ALIAS,
    commands: Iterable[str] | None = None,
    batch_size: int = 500,
) -> Callable[[Callable[[Batch, str], object]], Projector]:
    """Return a decorator that makes a `Projector` of `function(batch, using)`.

    The function runs in a transaction on the database `using`. Raises `InvalidInput` for a wrong
    argument.
    """
    check_name(name)
    begin, release = partial(_begin, using), partial(_release, using)
    return lambda function: Projector(name, function, begin, commands, batch_size, release)


@contextmanager
def _begin(using: str) -> Iterator[OpenTransaction]:
    connection = connections[using]
    if not (connection.in_atomic_block or connection.get_autocommit()):
        raise UsageError(
            f"nothing would commit a projector's work, since the database {using!r} has "
            "AUTOCOMMIT off; give the projector an alias that has it on"
        )
    try:
        with transaction.atomic(using):
            yield OpenTransaction(DjangoDatabase(connection), lambda function: function(using))
    except Exception:
        _release(using)
        raise


def _release(using: str) -> None:
    """What Django does at the end of a request, of which there is none here."""
    if not connections[using].in_atomic_block:
        connections[using].close_if_unusable_or_obsolete()
