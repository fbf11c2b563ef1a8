"""Takes a number inside the application's transaction, and settles it when that ends.

1. Insert a claim through the application's connection. A crash here leaves no trace.
2. Reserve the number under the claim's ID. A crash from here on leaves it open.
3. The application saves its document, and its transaction ends. The claim ends with it.
4. Read the claim, and commit or cancel the reservation.

Whoever takes the series' next number does step 4 for any reservation that is overdue.
"""

import time
from collections import ChainMap
from collections.abc import Callable, Iterable, Sequence
from datetime import date
from typing import Any
from uuid import UUID, uuid4

from msgspec.structs import replace

from sequencer.api.blocking.connection import BlockingConnection, connect_blocking
from sequencer.documents.arguments import FieldValues, Ref, reserve_operation
from sequencer.documents.claimed import Offer, ReserveClaimed
from sequencer.documents.issuing import NextSequence
from sequencer.documents.operation import check_object_ref
from sequencer.documents.reservations import MAX_TTL_SECONDS
from sequencer.documents.results import DocumentNumber
from sequencer.errors import Busy, DocumentRefused, InvalidInput
from sequencer.inputs import Identifier, check_identifier
from sequencer.orm.claims.log import Log, never_failing
from sequencer.orm.claims.settler import Settler
from sequencer.orm.claims.table import Claim, ClaimsTable
from sequencer.orm.database import Database
from sequencer.processor.settings import Settings
from sequencer.series.definitions import checked
from storage_adapters.events.document_changes import Definition
from storage_adapters.urls import names_server, same_place

DEFAULT_TTL_SECONDS = 10.0
# How long a process leaves an overdue claim alone after it found its transaction open.
_RETRY_SECONDS = 1.0
# Under the series' lock no other claim is open, but somebody may be inserting its tombstone.
_ORDERED_WAIT_SECONDS = 2.0
_CLAIMS_PER_PRUNING = 40
# A series is busy while other transactions hold this many of its numbers.
_BUSY_CLAIMS = 4


def check_ttl(seconds: object) -> float:
    if not (isinstance(seconds, int | float) and 0 < seconds <= MAX_TTL_SECONDS):
        raise InvalidInput(
            f"`reservation_ttl_seconds` must be a number above 0 and at most {MAX_TTL_SECONDS:,}"
        )
    return float(seconds)


def check_log(url: object, sqlite_files: Iterable[object]) -> None:
    """The application's transaction holds its file's write lock, so the log needs another."""
    if not isinstance(url, str) or "://" not in url:
        raise InvalidInput("the log and the store are URLs as text, such as sqlite:///numbers.db")
    for file in sqlite_files:
        if url.startswith("sqlite:") and same_place(url, f"sqlite:///{file}"):
            raise InvalidInput(
                f"the log cannot share the application's SQLite file {file}: give it its own"
            )


class Issuer:
    """One for each log and process. It takes the arguments of `connect_blocking`."""

    def __init__(
        self, reservation_ttl_seconds: float = DEFAULT_TTL_SECONDS, **connect: Any
    ) -> None:
        self.ttl_seconds = check_ttl(reservation_ttl_seconds)
        self.connection: BlockingConnection = connect_blocking(**connect)
        #: A server does not see our settings, so each reservation carries its definition.
        self.definitions: dict[str, Definition] = {}
        if names_server(connect["log"]):
            given: dict[str, Any] = {
                key: connect[key] for key in ("series", "timezone") if key in connect
            }
            settings = Settings.parse(given)
            for key, definition in settings.series.items():
                self.definitions[key] = checked(key, definition, settings.timezone)
        self.log = Log(self.connection, embedded=not names_server(connect["log"]))
        self.settler = Settler(self.log)
        self._retry_at: dict[UUID, float] = {}

    def settle_all(self, databases: Sequence[Database]) -> int:
        """Settle what these tables have open, and return how many that was. Reads the whole log."""
        report = databases[0].wait_for(self.connection.documents.report)
        places = dict.fromkeys((each.tenant, each.series) for each in report if each.open)
        return sum(
            self.settler.settle_series(database, tenant, series)
            for database in databases
            for tenant, series in places
        )

    def worth_trying(self, ids: Iterable[UUID]) -> list[UUID]:
        """Those that were not tried a moment ago, so that a slow transaction slows no other."""
        now = time.monotonic()
        recent = {each: at for each, at in self._retry_at.items() if at > now}
        due = [each for each in ids if each not in recent]
        pause = min(_RETRY_SECONDS, self.ttl_seconds)
        self._retry_at = recent | dict.fromkeys(due, now + pause)  # Replaced whole, for threads.
        return due


class Claimant:
    """The claims that one connection of the application has made, until they are settled."""

    def __init__(self, issuer: Issuer, beside: Iterable["Claimant"] = ()) -> None:
        """`beside` is a live view of the connection's claimants, if it can have several."""
        self.issuer = issuer
        self.open: dict[UUID, Claim] = {}
        self._beside = beside
        self._ended: list[Claim] = []
        self._settler = issuer.settler
        self._busy = False

    def issue(
        self,
        database: Database,
        tenant: Identifier,
        series: str,
        *,
        object_ref: Ref | None = None,
        at: date | None = None,
        fields: FieldValues | None = None,
        style: NextSequence | None = None,
        watch: Callable[[Claim], object] = lambda claim: None,
    ) -> tuple[DocumentNumber, Claim | None]:
        """The number, and its claim unless the object had that number before.

        `watch` is called before the number is reserved, to arrange for the claim's settling.
        """
        tenant = check_identifier("tenant", tenant)
        ref = None if object_ref is None else check_object_ref(object_ref)
        reserve = reserve_operation(series, self.issuer.ttl_seconds, at, fields)
        table, new = ClaimsTable(database), uuid4()
        claim_id = table.claim(new, tenant, ref)
        try:
            self.release_rolled_back(database)
            ended, self._ended = self._ended, []
            if ended:
                self._settler.settle_inside(database, ended, ())
            claim = Claim(claim_id, tenant, table.identity())
            if claim_id == new:
                self.open[new] = claim
                watch(claim)
            operation = ReserveClaimed(
                claim.table,
                claim_id,
                reserve,
                ref,
                style,
                earlier=claim_id != new,
                definition=self.issuer.definitions.get(series),
            )
            number = self._reserve(database, claim, operation)
        except BaseException as error:
            if isinstance(error, DocumentRefused | InvalidInput):
                self.open.pop(new, None)  # After any other error the number may be reserved.
            with never_failing():
                table.delete([new])  # The application may go on, and commit without a document.
            raise
        if number is None:  # The object has had a number, which was voided or is another log's.
            table.forget_object(claim_id)
            return self.issue(
                database, tenant, series, object_ref=ref, at=at, fields=fields, watch=watch
            )
        if number.status == "reserved" and claim_id == new:
            return number, claim
        if self.open.pop(new, None):
            table.delete([new])
        return number, None

    def note_new_transaction(self) -> None:
        """The last one ended unseen, so the next number settles its claims first."""
        self._ended += self.open.values()
        self.open.clear()

    def release_rolled_back(self, database: Database) -> None:
        """Inside a transaction. A rollback to a savepoint always takes the newest claim along."""
        if not self.open:
            return
        table, newest = ClaimsTable(database), next(reversed(self.open))
        if (row := table.read([newest]).get(newest)) and row.saved:
            return
        kept = {row.id for row in table.read(list(self.open)).values() if row.saved}
        gone = [claim for claim in self.open.values() if claim.id not in kept]
        self.forget(gone, but=self._settler.settle_inside(database, gone, kept))

    def finish(self, database: Database) -> None:
        """After the transaction, through a connection that is in none. Never raises."""
        claims = list(self.open.values())
        self.open.clear()
        with never_failing():
            self._settler.settle_ended(database, claims, busy=self._busy)
            for claim in claims:
                if claim.id.int % _CLAIMS_PER_PRUNING == 0:
                    self._settler.prune(database, claim)

    def forget(self, claims: Iterable[Claim], *, but: Iterable[Claim]) -> None:
        for claim in set(claims) - set(but):
            self.open.pop(claim.id, None)

    def _reserve(
        self, database: Database, claim: Claim, operation: ReserveClaimed
    ) -> DocumentNumber | None:
        while True:
            offer = self._settler.ask(database, claim.tenant, operation, Offer)
            if offer.number or operation.earlier:
                self._busy = offer.others_open - (len(self.open) - 1) >= _BUSY_CLAIMS
                return offer.number
            if offer.needs_lock:
                ClaimsTable(database).lock_series(claim.tenant, operation.reserve.series)
                operation = replace(operation, locked=True)
                continue
            own = ChainMap(self.open, *(each.open for each in self._beside))
            if operation.locked:
                earlier = [claim._replace(id=each) for each in offer.unsettled]
                if self._settler.settle_inside(database, earlier, own, _ORDERED_WAIT_SECONDS):
                    raise Busy(
                        f"series {operation.reserve.series!r} is chronological, and the "
                        "transaction of an earlier number is still in doubt; try again"
                    )
            else:
                ids = self.issuer.worth_trying(each for each in offer.unsettled if each not in own)
                overdue = [claim._replace(id=each) for each in ids]
                self._settler.settle_inside(database, overdue, own)
            operation = replace(operation, settled=True)
