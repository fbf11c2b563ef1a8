"""Projectors whose function runs inside `transaction.atomic`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial

from django.db import DEFAULT_DB_ALIAS, connections, transaction

from sequencer.django.database import DjangoDatabase
from sequencer.engine.following import Batch
from sequencer.projectors.projector import OpenTransaction, Projector, check_name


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
    return lambda function: Projector(name, function, partial(_begin, using), commands, batch_size)


@contextmanager
def _begin(using: str) -> Iterator[OpenTransaction]:
    connection = connections[using]
    try:
        with transaction.atomic(using):
            yield OpenTransaction(DjangoDatabase(connection), lambda function: function(using))
    except Exception:
        if not connection.in_atomic_block:  # No end of a request will drop a dead connection.
            connection.close_if_unusable_or_obsolete()
        raise
