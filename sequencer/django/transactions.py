"""Settles a claim when Django's transaction ends.

Django has a hook for a commit and none for a rollback: it just drops the commit hooks. So a hook
that is freed without having run is the sign. It proves nothing, as hooks are also dropped when the
answer to COMMIT is lost, and so the claims table is asked.
"""

import asyncio
import os
import threading
import weakref
from datetime import date, datetime
from typing import Any
from uuid import UUID

from django.apps import apps
from django.db import connections
from django.db.transaction import TransactionManagementError
from django.utils import timezone

from sequencer.django.database import DjangoDatabase
from sequencer.django.logs import current_issuer, require_matching_log
from sequencer.documents.results import DocumentNumber
from sequencer.errors import UsageError
from sequencer.inputs import Identifier
from sequencer.orm.claims.issuer import Claimant
from sequencer.orm.claims.log import never_failing
from sequencer.orm.claims.table import Claim


class _Watcher:
    """Follows the transactions of one connection."""

    def __init__(self, connection: Any, claimant: Claimant) -> None:
        self.claimant = claimant
        self.pid = os.getpid()
        self._connection = weakref.ref(connection)
        #: The claims whose hooks have been neither run nor dropped, and the thread of each.
        self._hooked: dict[UUID, int] = {}

    def watch(self, connection: Any, claim_id: UUID) -> None:
        def committed() -> None:
            self._hooked.pop(claim_id, None)
            claim, database = self.claimant.open.get(claim_id), DjangoDatabase(connection)
            if claim and connection.in_atomic_block:  # A test's `captureOnCommitCallbacks`.
                self.claimant.issuer.settler.settle_inside(database, [claim], ())
            elif claim:
                self.claimant.finish(database)

        vars(committed)["claim_id"] = claim_id
        self._hooked[claim_id] = threading.get_ident()
        weakref.finalize(committed, self._dropped, claim_id).atexit = False
        connection.on_commit(committed)

    def _dropped(self, claim_id: UUID) -> None:
        connection, thread = self._connection(), self._hooked.get(claim_id)
        # The garbage collector can call from anywhere. What is skipped is settled once overdue.
        here = thread == threading.get_ident() and self.pid == os.getpid()
        if not (here and connection) or asyncio._get_running_loop():
            self._hooked.pop(claim_id, None)
            return
        kept = {getattr(hook, "claim_id", None) for _, hook, *_ in connection.run_on_commit}
        self._hooked = {each: thread for each, thread in self._hooked.items() if each in kept}
        claims = [claim for claim in self.claimant.open.values() if claim.id not in kept]
        if claims:
            with never_failing():
                self._settle(connection, claims)

    def _settle(self, connection: Any, claims: list[Claim]) -> None:
        database, settler = DjangoDatabase(connection), self.claimant.issuer.settler
        if connection.vendor != "sqlite":
            with database.another() as other:
                self.claimant.forget(claims, but=settler.settle(other, claims))
        elif connection.connection and connection.connection.in_transaction:
            self.claimant.release_rolled_back(database)
        elif connection.connection:
            self.claimant.forget(claims, but=settler.settle_ended(database, claims))


_watchers: weakref.WeakKeyDictionary[Any, _Watcher] = weakref.WeakKeyDictionary()


def issue_in_transaction(
    using: str, tenant: Identifier, series: str, *, at: date | None = None, **more: Any
) -> tuple[DocumentNumber, Claim | None]:
    """As `Claimant.issue`, in the `atomic` block that is open on this database."""
    if not apps.is_installed("sequencer.django"):
        raise UsageError('add "sequencer.django" to INSTALLED_APPS, and run `migrate`')
    connection = connections[using]
    if not connection.in_atomic_block:
        raise TransactionManagementError(
            f"a number needs the transaction that saves its document: take it inside "
            f"`transaction.atomic(using={using!r})`, and in an async view put that block in a "
            "function for `sync_to_async`"
        )
    require_matching_log(connection)
    if isinstance(at, datetime) and timezone.is_naive(at):
        at = timezone.make_aware(at, timezone.get_default_timezone())
    issuer, watcher = current_issuer(), _watchers.get(connection)
    if not (watcher and watcher.claimant.issuer is issuer and watcher.pid == os.getpid()):
        if watcher:
            watcher.claimant.open.clear()  # They are another log's, or the parent process's.
        watcher = _watchers[connection] = _Watcher(connection, Claimant(issuer))
    return watcher.claimant.issue(
        DjangoDatabase(connection),
        tenant,
        series,
        at=at,
        watch=lambda claim: watcher.watch(connection, claim.id),
        **more,
    )
