"""Settles a session's claims when its transaction, or a nested one, ends."""

from weakref import WeakKeyDictionary

from sqlalchemy import Connection, event
from sqlalchemy.orm import Session, SessionTransaction

from sequencer.claims.issuer import Claimant, Issuer
from sequencer.claims.log import never_failing
from sequencer.errors import UsageError
from sequencer.sqlalchemy.database import AlchemyDatabase, in_autocommit

_USED = "sequencer.connections"
# By connection, since the application may run several sessions in one transaction of its own.
_claimants: WeakKeyDictionary[Connection, dict[Issuer, Claimant]] = WeakKeyDictionary()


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
    return _claimants.setdefault(connection, {}).setdefault(issuer, Claimant(issuer))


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
                    with connection.engine.connect() as other:
                        claimant.finish(AlchemyDatabase.in_transactions(other))
    if outermost:
        used.clear()
