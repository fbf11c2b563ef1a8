"""Settles a claim when Django's transaction ends.

Django has no hook for a rollback, and none for a commit while `AUTOCOMMIT` is off. So a connection
that takes a number gets wrappers around the methods that end its transactions. A wrapper only says
when to look: the claims table alone says what was saved.
"""

import os
from collections.abc import Callable
from datetime import date, datetime
from functools import partial
from typing import Any

from django.apps import apps
from django.db import Error, connections
from django.db.transaction import TransactionManagementError
from django.utils import timezone

from sequencer.django.database import DjangoDatabase
from sequencer.django.internals import CONNECTION_METHODS
from sequencer.django.logs import current_issuer, require_matching_log, under_test
from sequencer.errors import UsageError
from sequencer.inputs import Identifier
from sequencer.orm.claims.claimant import Claimant, Issued
from sequencer.orm.claims.table import Claim

_WATCHER = "_sequencer_watcher"


class _Watcher:
    """Follows the transactions of one connection. It has wrappers for `CONNECTION_METHODS`."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self._claimant: Claimant | None = None
        self._pid = os.getpid()
        #: Whether the application commits by hand, so that Django runs no commit hooks.
        self._by_hand = False
        for name in CONNECTION_METHODS:
            original = vars(connection).get(name) or partial(_call, connection, name)
            setattr(connection, name, partial(getattr(self, name), original))

    def claimant(self) -> Claimant:
        """Inside `atomic`. The claims of another log, or of the parent process, are not ours."""
        issuer = current_issuer()
        if not (self._claimant and self._claimant.issuer is issuer and self._pid == os.getpid()):
            self._claimant, self._pid = Claimant(issuer), os.getpid()
        self._by_hand = not self._connection.commit_on_exit
        return self._claimant

    def commit(self, original: Callable[[], None]) -> None:
        original()
        if self._by_hand:
            self._after_commit()

    def run_and_clear_commit_hooks(self, original: Callable[[], None]) -> None:
        """Autocommit is on again here, and the application's hooks find the numbers committed."""
        try:
            if not self._connection.in_atomic_block:
                self._after_commit()
        finally:
            original()

    def rollback(self, original: Callable[[], None]) -> None:
        original()
        if claimant := self._with_open_claims():
            closed = self._connection.connection is None
            claimant.finish(DjangoDatabase(self._connection), apart=closed, rolled_back=True)

    def savepoint_commit(self, original: Callable[[str], None], sid: str) -> None:
        """A `TestCase` commits nothing, so the end of the application's own block stands for it."""
        original(sid)
        blocks, claimant = self._connection.atomic_blocks, self._claimant
        if claimant and claimant.voiding and blocks and all(b._from_testcase for b in blocks):
            claimant.finish_voids(DjangoDatabase(self._connection))

    def savepoint_rollback(self, original: Callable[[str], None], sid: str) -> None:
        original(sid)
        if not self._connection.needs_rollback and (claimant := self._with_open_claims()):
            try:
                claimant.release_rolled_back(DjangoDatabase(self._connection))
            except Error:
                # Our failed read has broken the transaction, which Django would then roll back
                # without a word. The numbers are released later.
                original(sid)

    def close(self, original: Callable[[], None]) -> None:
        connection, claimant = self._connection, self._with_open_claims()
        database = claimant and DjangoDatabase(connection)
        try:
            original()
        finally:
            # Django leaves a database in memory open.
            closed = connection.connection is None or connection.closed_in_transaction
            if claimant and database and closed:
                claimant.finish(database, apart=True)

    def _after_commit(self) -> None:
        if (claimant := self._claimant) and self._pid == os.getpid():
            # A read of ours ends in a commit too, which must not come back here.
            by_hand, self._by_hand = self._by_hand, False
            try:
                if claimant.voiding:
                    claimant.finish_voids(DjangoDatabase(self._connection))
                if claimant.open:
                    claimant.finish(DjangoDatabase(self._connection))
            finally:
                self._by_hand = by_hand

    def _with_open_claims(self) -> Claimant | None:
        claimant = self._claimant
        return claimant if claimant and claimant.open and self._pid == os.getpid() else None


def _call(connection: Any, name: str, *arguments: Any) -> Any:
    """The method is looked up at each call, since other packages patch the class."""
    return getattr(type(connection), name)(connection, *arguments)


def require_installed() -> None:
    if not apps.is_installed("sequencer.django"):
        raise UsageError('add "sequencer.django" to INSTALLED_APPS, and run `migrate`')


def claimant_of(using: str) -> Claimant:
    """For the `atomic` block that is open on this database."""
    require_installed()
    connection = connections[using]
    if not connection.in_atomic_block:
        raise TransactionManagementError(
            f"a number needs the transaction that saves its document: take it inside "
            f"`transaction.atomic(using={using!r})`, and in an async view put that block in a "
            "function for `sync_to_async`"
        )
    require_matching_log(connection)
    if _WATCHER not in vars(connection):
        setattr(connection, _WATCHER, _Watcher(connection))
    watcher: _Watcher = getattr(connection, _WATCHER)
    return watcher.claimant()


def issue_in_transaction(
    using: str, tenant: Identifier, series: str, *, at: date | None = None, **more: Any
) -> Issued:
    """As `Claimant.issue`, in the `atomic` block that is open on this database."""
    claimant, connection = claimant_of(using), connections[using]
    number, claim = claimant.issue(DjangoDatabase(connection), tenant, series, at=aware(at), **more)
    if claim and under_test():
        connection.on_commit(partial(_commit_for_test, connection, claimant, claim))
    return number, claim


def aware(at: date | None) -> date | None:
    if isinstance(at, datetime) and timezone.is_naive(at):
        at = timezone.make_aware(at, timezone.get_default_timezone())
    return at


def _commit_for_test(connection: Any, claimant: Claimant, claim: Claim) -> None:
    """A `TestCase` commits nothing, but its `captureOnCommitCallbacks` stands for a commit."""
    if claim.id in claimant.open and connection.in_atomic_block:
        claimant.issuer.settler.settle_inside(DjangoDatabase(connection), [claim], ())
        claimant.when_saved.pop(claim.id, lambda: None)()
