"""Settles a session's claims when its transaction, or a nested one, ends."""

from weakref import WeakKeyDictionary, WeakSet

from sqlalchemy import Connection, RootTransaction, event
from sqlalchemy.orm import Session, SessionTransaction

from sequencer.errors import UsageError
from sequencer.orm.claims.issuer import Claimant, Issuer
from sequencer.orm.claims.log import never_failing
from sequencer.sqlalchemy.database import AlchemyDatabase, in_autocommit, in_sqlite_transaction

_USED = "sequencer.connections"
# By connection, since the application may run several sessions in one transaction of its own.
_claimants: WeakKeyDictionary[Connection, dict[Issuer, Claimant]] = WeakKeyDictionary()
_seen: WeakSet[RootTransaction] = WeakSet()


def claimant_for(session: Session, connection: Connection, issuer: Issuer) -> Claimant:
    """Raises `UsageError` if the connection is in autocommit."""
    if in_autocommit(connection):
        raise UsageError(
            "a number needs the transaction that saves its document, but this connection's "
            "isolation level is AUTOCOMMIT"
        )
    if _USED not in session.info:
        event.listen(session, "after_transaction_end", _settle)
    session.info.setdefault(_USED, set()).add(connection)
    claimants = _claimants.setdefault(connection, {})
    if (transaction := connection.get_transaction()) and transaction not in _seen:
        _seen.add(transaction)
        for claimant in claimants.values():
            claimant.note_new_transaction()
    return claimants.setdefault(issuer, Claimant(issuer, claimants.values()))


def _settle(session: Session, transaction: SessionTransaction) -> None:
    outermost = transaction.parent is None
    if not (outermost or transaction.nested):
        return  # A flush.
    used: set[Connection] = session.info[_USED]
    for connection in used:
        for claimant in _claimants[connection].values():
            if not claimant.open:
                continue
            with never_failing():
                if connection.in_transaction():  # The outcome of the rest is not yet known.
                    claimant.release_rolled_back(AlchemyDatabase(connection))
                elif outermost:
                    _finish(claimant, connection)
    if outermost:
        used.clear()


def _finish(claimant: Claimant, connection: Connection) -> None:
    if connection.closed or connection.invalidated or in_sqlite_transaction(connection):
        with connection.engine.connect() as other:
            claimant.finish(AlchemyDatabase.in_transactions(other))
        return
    try:  # The application keeps this connection, and its pool may have no other.
        claimant.finish(AlchemyDatabase(connection))
    finally:
        connection.rollback()
