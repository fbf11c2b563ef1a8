"""Settles a session's claims when its transaction, or a nested one, ends."""

from weakref import WeakKeyDictionary, WeakSet

from sqlalchemy import Connection, Dialect, RootTransaction, event
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.orm import Session, SessionTransaction

from sequencer.errors import UsageError
from sequencer.orm.claims.claimant import Claimant
from sequencer.orm.claims.issuer import Issuer
from sequencer.sqlalchemy.database import AlchemyDatabase, in_autocommit, in_sqlite_transaction

_USED = "sequencer.connections"
# By connection, since the application may run several sessions in one transaction of its own.
_claimants: WeakKeyDictionary[Connection, dict[Issuer, Claimant]] = WeakKeyDictionary()
_seen: WeakSet[RootTransaction] = WeakSet()
_guarded: WeakSet[Dialect] = WeakSet()


def claimant_for(session: Session, connection: Connection, issuer: Issuer) -> Claimant:
    """Raises `UsageError` if the connection is in autocommit."""
    if in_autocommit(connection):
        raise UsageError(
            "a number needs the transaction that saves its document, but this connection's "
            "isolation level is AUTOCOMMIT"
        )
    if connection.dialect.name == "sqlite" and connection.dialect not in _guarded:
        _guarded.add(connection.dialect)
        event.listen(connection.engine, "handle_error", _end_failed_commit)
    if _USED not in session.info:
        event.listen(session, "after_transaction_end", _settle)
    session.info.setdefault(_USED, set()).add(connection)
    claimants = _claimants.setdefault(connection, {})
    if (transaction := connection.get_transaction()) and transaction not in _seen:
        _seen.add(transaction)
        for claimant in claimants.values():
            claimant.note_new_transaction()
    return claimants.setdefault(issuer, Claimant(issuer, claimants.values()))


def _end_failed_commit(context: ExceptionContext) -> None:
    """After a failed COMMIT SQLite's transaction stays open, though SQLAlchemy takes it for ended.

    The pool's next user would commit its rows, and until then nobody could tell their fate.
    """
    connection = context.connection
    if connection is None or context.statement is not None or context.is_disconnect:
        return
    has_claims = any(each.open for each in _claimants.get(connection, {}).values())
    if has_claims and in_sqlite_transaction(connection):
        connection.connection.rollback()


def _settle(session: Session, transaction: SessionTransaction) -> None:
    outermost = transaction.parent is None
    if not (outermost or transaction.nested):
        return  # A flush.
    used: set[Connection] = session.info[_USED]
    for connection in used:
        for claimant in _claimants[connection].values():
            if not claimant.open:
                continue
            returned = connection.closed or connection.invalidated
            database = AlchemyDatabase(connection, returned=returned)
            if connection.in_transaction():  # The outcome of the rest is not yet known.
                # If this read fails, the transaction is broken, and PostgreSQL would answer its
                # COMMIT with a silent rollback. So the error must reach the application.
                if not returned:
                    claimant.release_rolled_back(database)
            elif outermost:
                # A connection that the application keeps may be the only one of its pool.
                claimant.finish(database, apart=returned)
    if outermost:
        used.clear()
