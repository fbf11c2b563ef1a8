"""The calls of `sequencer.sqlalchemy`."""

from collections.abc import Callable, Iterable, Sequence
from datetime import date
from typing import TYPE_CHECKING, Any, Unpack

from sqlalchemy import URL, Connection, Engine
from sqlalchemy.orm import Session, scoped_session

from sequencer.api.blocking.connection import BlockingConnection
from sequencer.api.settings import ConnectOptions
from sequencer.app.app import App
from sequencer.documents.arguments import FieldValues, Ref
from sequencer.documents.results import DocumentNumber
from sequencer.errors import UsageError
from sequencer.inputs import Identifier, check_identifier
from sequencer.orm.claims.issuer import DEFAULT_TTL_SECONDS, Issuer, check_log
from sequencer.orm.reconciling.reconciler import Reconciled, Reconciler
from sequencer.series.definitions import check_series_key
from sequencer.sqlalchemy.database import AlchemyDatabase
from sequencer.sqlalchemy.rows import checked_rows
from sequencer.sqlalchemy.sessions import claimant_for
from sequencer.sqlalchemy.urls import log_url

if TYPE_CHECKING:  # It needs greenlet, which a blocking application may lack.
    from sqlalchemy.ext.asyncio import AsyncSession


class Numbers:
    """Gives numbers inside the transactions of any session. Keep one for the life of the process.

    It takes the arguments of `connect_blocking`, and URLs may name a driver, as SQLAlchemy's do.
    It connects at its first call, and raises the errors of `connect` there.
    """

    def __init__(
        self,
        log: str | URL,
        store: str | URL | None = None,
        *,
        app: App | None = None,
        reservation_ttl_seconds: float = DEFAULT_TTL_SECONDS,
        **settings: Unpack[ConnectOptions],
    ) -> None:
        self._urls = {"log": log_url(log)} | ({"store": log_url(store)} if store else {})
        self._issuer = Issuer(reservation_ttl_seconds, app=app, **self._urls, **settings)

    @property
    def connection(self) -> BlockingConnection:
        """The connection to the log. Its calls block, and are no part of any transaction."""
        return self._issuer.connection

    def issue(
        self,
        session: Session | scoped_session[Any],
        tenant: Identifier,
        series: str,
        *,
        object_ref: Ref | None = None,
        at: date | None = None,
        fields: FieldValues | None = None,
        mapper: Any = None,
        actor: Identifier | None = None,
    ) -> DocumentNumber:
        """Take a number that is kept if the session commits, and released if it does not.

        `mapper` is the document's class, for a session with several databases. Returns the number.
        An object that has a number gets that one again. The audit shows `actor`. Raises
        `UsageError` under `AUTOCOMMIT`, and otherwise what `documents.issue` raises.

        A rollback of `begin_nested` releases its numbers at once. Python's `sqlite3` takes a
        savepoint that comes before any write for the whole transaction, so send `BEGIN` yourself
        there. With a `schema_translate_map`, the claims table is that of the mapped schema.

        The end of a `begin_nested` block reads the claims table. If that read fails, the block
        raises the database's error, and you must roll back the whole transaction. SQLite keeps a
        transaction open whose COMMIT has failed, so one that holds a number is rolled back for you.

        If the session is bound to a connection whose transaction you end yourself, its numbers are
        settled by that connection's next number, by another once they are overdue, or by `reclaim`.
        """
        session = session() if isinstance(session, scoped_session) else session
        if not isinstance(session, Session):
            raise UsageError(
                f"`issue` needs a Session, not {type(session).__name__}; for an AsyncSession, "
                "await `issue_async`"
            )
        connection = session.connection({"mapper": mapper} if mapper else None)
        if connection.dialect.name == "sqlite":
            for url in self._urls.values():
                check_log(url, [connection.engine.url.database])
        database = AlchemyDatabase(connection)
        claimant = claimant_for(session, connection, self._issuer)
        return claimant.issue(
            database, tenant, series, object_ref=object_ref, at=at, fields=fields, actor=actor
        )[0]

    async def issue_async(
        self,
        session: "AsyncSession",
        tenant: Identifier,
        series: str,
        *,
        object_ref: Ref | None = None,
        at: date | None = None,
        fields: FieldValues | None = None,
        mapper: Any = None,
        actor: Identifier | None = None,
    ) -> DocumentNumber:
        """`issue` for an `AsyncSession`. It returns and raises the same.

        In tests under freezegun, pass it `real_asyncio=True`, or the event loop's timers stop.
        """
        session = session() if callable(session) else session  # An `async_scoped_session`.
        return await session.run_sync(
            self.issue,
            tenant,
            series,
            object_ref=object_ref,
            at=at,
            fields=fields,
            mapper=mapper,
            actor=actor,
        )

    def peek(
        self,
        tenant: Identifier,
        series: str,
        *,
        at: date | None = None,
        fields: FieldValues | None = None,
    ) -> str:
        """Return the number that `issue` would give now. Somebody else may take it. It blocks."""
        return self._issuer.peek(tenant, series, at, fields)

    def reconcile(
        self,
        series: str,
        rows: Callable[[], Iterable[Sequence[Any]]] | Iterable[Sequence[Any]],
        *,
        tenant: Identifier | None = None,
        adopt: bool = False,
        dry_run: bool = False,
        ignore_other_formats: bool = False,
    ) -> Reconciled:
        """Compare all rows of a series, or of one tenant's, with the log. It blocks.

        Each row is a tenant and a number, then perhaps a date, and then perhaps an `object_ref`.
        Beside writers, give a function that runs the query: the rows must be read after the log.
        `adopt` brings in the rows that the log lacks. Raises `InvalidInput` for a malformed row.
        """
        key = check_series_key(series)
        reconciler = Reconciler(
            issuer=self._issuer,
            series=[key],
            tenants=None if tenant is None else [check_identifier("tenant", tenant)],
            adopt=adopt,
            dry_run=dry_run,
            ignore_other_formats=ignore_other_formats,
        )
        return reconciler.run(checked_rows(key, rows))

    def reclaim(self, bind: Engine | Connection) -> int:
        """Settle every open reservation whose transaction in this database has ended.

        Returns how many that was. It reads the whole log. With an async engine, give it to a
        connection's `run_sync`.
        """
        with bind.engine.connect() as connection:
            return self._issuer.settle_all([AlchemyDatabase.in_transactions(connection)])

    def close(self) -> None:
        """Flush and disconnect from the log, as the process also does at its exit."""
        self.connection.close()
