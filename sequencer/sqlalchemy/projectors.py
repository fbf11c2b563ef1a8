"""Projectors whose function gets a `Session`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial

from sqlalchemy import BLANK_SCHEMA, Column, Connection, Engine, MetaData, String, Table, Text
from sqlalchemy.dialects.mysql import LONGTEXT
from sqlalchemy.event import listen, remove
from sqlalchemy.orm import Session

from sequencer.engine.following.follower import Batch
from sequencer.errors import InvalidInput, UsageError
from sequencer.orm.projectors.projector import Projector, check_name
from sequencer.orm.projectors.saving import OpenTransaction
from sequencer.orm.projectors.table import TABLE
from sequencer.sqlalchemy.database import AlchemyDatabase, in_autocommit


def projectors_table(metadata: MetaData) -> Table:
    """Add the table `sequencer_projector` to the application's metadata, and return it."""
    return Table(
        TABLE,
        metadata,
        Column("name", String(100), primary_key=True),
        Column("revision", String(32), nullable=False),
        Column("progress", Text().with_variant(LONGTEXT(), "mysql", "mariadb"), nullable=False),
        schema=BLANK_SCHEMA,  # Its statements name no schema.
        keep_existing=True,
    )


def projector(
    name: str, engine: Engine, *, commands: Iterable[str] | None = None, batch_size: int = 500
) -> Callable[[Callable[[Batch, Session], object]], Projector]:
    """Return a decorator that makes a `Projector` of `function(batch, session)`.

    Raises `InvalidInput` for a wrong argument, such as an async engine.
    """
    check_name(name)
    if not isinstance(engine, Engine) or engine.dialect.is_async:
        raise InvalidInput(
            f"a projector needs an engine from `create_engine`, not this {type(engine).__name__}; "
            "an async application can make one for it, with the same database"
        )
    return lambda function: Projector(name, function, partial(_begin, engine), commands, batch_size)


@contextmanager
def _begin(engine: Engine) -> Iterator[OpenTransaction]:
    with engine.begin() as connection:
        if in_autocommit(connection):
            raise UsageError("a projector needs transactions, but its engine is in AUTOCOMMIT")
        yield OpenTransaction(AlchemyDatabase(connection), partial(_call, connection))


def _call(connection: Connection, function: Callable[[Session], object]) -> None:
    listen(connection, "commit", _refuse_commit)
    try:
        # In this mode the session's `commit` only flushes, so no part of a batch can be kept alone.
        with Session(connection, join_transaction_mode="rollback_only") as session:
            function(session)
            session.commit()
    finally:
        remove(connection, "commit", _refuse_commit)


def _refuse_commit(connection: Connection) -> None:
    connection.connection.rollback()  # After a failed commit, SQLAlchemy leaves that to the pool.
    raise UsageError("a projector's function must not commit its connection")
