"""Takes a number inside the application's transaction, and settles it when that ends.

1. Insert a claim through the application's connection. A crash here leaves no trace.
2. Reserve the number under the claim's ID. A crash from here on leaves it open.
3. Insert the number's row in the fence. After a clash, tell the log and begin again.
4. The application saves its document, and its transaction ends. Both rows end with it.
5. Read the claim, and commit or cancel the reservation.

Whoever takes the series' next number does step 5 for any reservation that is overdue.
"""

from collections import ChainMap
from collections.abc import Callable, Iterable
from datetime import date, datetime
from functools import partial
from uuid import UUID

from msgspec.structs import replace

from sequencer.documents.arguments import FieldValues, Ref, reserve_operation
from sequencer.documents.claimed import (
    MAX_CLAIMS_PER_COMMAND,
    Offer,
    OfferedNumber,
    ReserveClaimed,
    SettleClaims,
    Verdict,
)
from sequencer.documents.issuing import NextSequence
from sequencer.documents.operation import check_object_ref
from sequencer.documents.queries import Find
from sequencer.documents.results import DocumentNumber
from sequencer.errors import (
    Busy,
    DocumentRefused,
    InvalidInput,
    LogMismatch,
    OutcomeUnknown,
    Unavailable,
)
from sequencer.inputs import Identifier, check_identifier
from sequencer.orm.claims.fence import REMEDY, Fence, OwnRows, new_claim_id, require_log_knows
from sequencer.orm.claims.identity import RecentSighting
from sequencer.orm.claims.issuer import Issuer
from sequencer.orm.claims.log import never_failing
from sequencer.orm.claims.settler import GONE, find_fates, read_claims
from sequencer.orm.claims.table import Claim, ClaimsTable
from sequencer.orm.claims.voids import complete_voids, request_void
from sequencer.orm.database import Database
from storage_adapters.clocks import monotonic
from storage_adapters.loggers import logger

MAX_CLASHES = 50
# Under the series' lock no other claim is open, but somebody may be inserting its tombstone.
_ORDERED_WAIT_SECONDS = 2.0
# A series is busy while other transactions hold this many of its numbers.
_BUSY_CLAIMS = 4
_FULL_POOL = (
    "If the log goes through the same pooler as the application, such as PgBouncer, that pool is "
    "full: open transactions hold all of its sessions, and wait for the log, which needs one more. "
    "Give the log a pool of its own"
)

Issued = tuple[DocumentNumber, Claim | None]


def same_day_everywhere(at: date | None) -> date | None:
    """Equal for two times only if they fall on one day in every zone: offsets go by 15 minutes."""
    if isinstance(at, datetime):
        return at.replace(minute=at.minute // 15 * 15, second=0, microsecond=0)
    return at


def _standing(database: Database, claims: Iterable[Claim]) -> set[UUID]:
    """A rival may have put a tombstone in the place of a claim that was rolled back."""
    return {each for each, row in read_claims(database, claims).items() if row.saved}


class Claimant:
    """The claims that one connection of the application has made, until they are settled."""

    def __init__(self, issuer: Issuer, beside: Iterable["Claimant"] = ()) -> None:
        """`beside` is a live view of the connection's claimants, if it can have several."""
        self.issuer = issuer
        #: The claims of the transaction that is under way, oldest first.
        self.open: dict[UUID, Claim] = {}
        #: What to call if an open claim turns out to be saved.
        self.when_saved: dict[UUID, Callable[[], object]] = {}
        self._beside = beside
        self._settler = issuer.settler
        #: The driver's connection that inserted the open claims.
        self._session: object = None
        #: Claims that could not be settled when they ended. The next number tries once more.
        self._ended: list[Claim] = []
        #: For each series and day, an open claim for which others' claims were settled already.
        self._prepared: dict[object, UUID] = {}
        self._recent = RecentSighting()
        self._busy = False
        #: Who asks for the number that is being taken.
        self._actor: str | None = None
        #: The schemas in which the transaction has asked for a void.
        self.voiding: set[str] = set()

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
        counting_from: int | None = None,
        rows: OwnRows | None = None,
        actor: Identifier | None = None,
    ) -> Issued:
        """The number, and its claim unless the object had that number before."""
        tenant = check_identifier("tenant", tenant)
        reserve = reserve_operation(series, self.issuer.ttl_seconds, at, fields)
        ref = None if object_ref is None else check_object_ref(object_ref)
        self._actor = None if actor is None else check_identifier("actor", actor)
        definition = self.issuer.carried(reserve.series)
        topic = (tenant, reserve.series, same_day_everywhere(at), rows and rows.key)
        for _ in range(MAX_CLASHES):
            request = ReserveClaimed(
                "not known yet",
                new_claim_id(),
                reserve,
                ref,
                style,
                definition=definition,
                counting_from=counting_from,
            )
            table = ClaimsTable(database, recent=self._recent)
            if issued := self._attempt(table, tenant, request, rows, topic):
                return issued
        raise LogMismatch(
            f"the log has offered {MAX_CLASHES} numbers of series {series!r} in a row that tenant "
            f"{tenant!r} has in the application's database already. {REMEDY}"
        )

    def void(self, table: ClaimsTable, number: OfferedNumber, reason: str) -> None:
        """Make a number void if the transaction commits."""
        self.voiding.add(request_void(table, number, reason, self.issuer.log.timeout_seconds))

    def finish_voids(self, database: Database) -> None:
        """After the transaction. A failure is only logged.

        It comes before `finish`, since an object gets no new number in the log while it has one.
        """
        while self.voiding:
            with never_failing(database):
                complete_voids(database, self.voiding.pop(), self._settler)

    def note_new_transaction(self) -> None:
        """The last one ended unseen, so the next number settles its claims first."""
        self._ended += self.open.values()
        self.open.clear()
        self.when_saved.clear()
        self._prepared.clear()

    def release_rolled_back(self, database: Database) -> None:
        """Inside a transaction. A rollback to a savepoint always takes the newest claim along.

        The session that inserted a claim sees it for as long as it exists, so there is no doubt.
        """
        if database.session is not self._session:
            self.note_new_transaction()
        if not self.open or _standing(database, [next(reversed(self.open.values()))]):
            return
        kept = _standing(database, self.open.values())
        gone = [claim for claim in self.open.values() if claim.id not in kept]
        before, self._ended = self._ended, self._ended + gone
        for claim in gone:
            del self.open[claim.id]
            self.when_saved.pop(claim.id, None)
        with never_failing(database):
            self._settler.tell(database, gone, {claim.id: GONE for claim in gone})
            self._ended = before

    def finish(self, database: Database, *, apart: bool = False, rolled_back: bool = False) -> None:
        """After the transaction. A failure of the database or the log is only logged.

        `database` is in no transaction, or else `apart` asks for another connection.
        """
        claims, when_saved, before = list(self.open.values()), dict(self.when_saved), self._ended[:]
        self.note_new_transaction()
        # Only a server can leave doubt, and not to the session that has just rolled back.
        ended = database.dialect == "sqlite" or (rolled_back and database.session is self._session)
        find = partial(find_fates, claims=claims, ended=ended)
        with never_failing(database):
            seconds = self.issuer.log.timeout_seconds
            fates = database.apart(find, seconds) if apart else find(database)
            saved = [each for each, row in fates.items() if row.saved]
            for claim_id in when_saved.keys() & saved:
                when_saved[claim_id]()
            in_background = self._busy and len(saved) == len(claims)
            self._settler.tell(database, claims, fates, waiting=not in_background)
            self._ended = before + [claim for claim in claims if claim.id not in fates]

    def _attempt(
        self,
        table: ClaimsTable,
        tenant: str,
        request: ReserveClaimed,
        rows: OwnRows | None,
        topic: tuple[object, ...],
    ) -> Issued | None:
        """None if another attempt must follow."""
        database, new, ref = table.database, request.claim, request.object_ref
        claim_id, fence = table.claim(new, tenant, ref), None
        try:
            claim = Claim(claim_id, tenant, table.identity(self.issuer.log.timeout_seconds))
            request = replace(request, claims_table=claim.table.name, claim=claim_id)
            self._catch_up(database)
            if claim_id != new:
                return self._earlier_number(table, claim, replace(request, earlier=True))
            topic = (claim.table, *topic)
            request = replace(request, settled=self._prepared.get(topic) in self.open)
            self.open[new], self._session = claim, database.session
            offer, number = self._reserve(table, claim, request, rows)
            if ref and number.id != new:  # The log knows an object with this key.
                if Fence(table, offer, number).admits_again(ref, claim.table):
                    self._drop(table, claim)
                    return number.plain(), None
                offer, number = self._reserve(table, claim, replace(request, object_ref=None), rows)
            fence = Fence(table, offer, number)
            if not fence.admits(ref, rows):
                self._record_clash(table, claim, number)
                return None
            if not request.settled:
                self._prepared[topic] = new
            return number.plain(), claim
        except BaseException as error:
            # After any other error the number may be reserved. After these, settling the claim
            # could only wait once more for a log that is out of reach.
            if isinstance(error, DocumentRefused | InvalidInput | Busy | Unavailable):
                self.open.pop(new, None)
            # The application may go on, and commit without a document.
            with never_failing(database):
                table.delete(new.hex)
                if fence:
                    fence.withdraw()
            raise

    def _catch_up(self, database: Database) -> None:
        self.release_rolled_back(database)
        ended, self._ended = self._ended, []
        if ended and self._settler.settle_inside(database, ended, ()):
            self._prepared.clear()

    def _earlier_number(
        self, table: ClaimsTable, claim: Claim, request: ReserveClaimed
    ) -> Issued | None:
        """For an object that has a claim. None if its number is void, or was another log's."""
        offer = self._ask(table.database, claim.tenant, request)
        number = offer.number
        if number and request.object_ref and number.id != claim.id:
            own = self._ask(table.database, claim.tenant, replace(request, object_ref=None))
            if own.number:
                number = own.number
            elif not Fence(table, offer, number).admits_again(request.object_ref, claim.table):
                number = None
        if number:
            return number.plain(), None
        table.forget_object(claim.id)
        return None

    def _record_clash(self, table: ClaimsTable, claim: Claim, number: OfferedNumber) -> None:
        logger.warning(
            "the log offered %s of series %r to tenant %r, but the application's database has "
            "that number already; it is recorded as taken, and passed over",
            number.value,
            number.series,
            claim.tenant,
        )
        taken = SettleClaims(claim.table.name, [Verdict(claim.id, saved=True, clashed=True)])
        self._settler.ask(table.database, claim.tenant, taken)
        self._drop(table, claim)

    def _drop(self, table: ClaimsTable, claim: Claim) -> None:
        table.delete(claim.id.hex)
        del self.open[claim.id]

    def _reserve(
        self, table: ClaimsTable, claim: Claim, request: ReserveClaimed, rows: OwnRows | None
    ) -> tuple[Offer, OfferedNumber]:
        """Do what the log asks for, until it gives a number."""
        database, tenant, series = table.database, claim.tenant, request.reserve.series
        tried: set[UUID] = set()
        while not (offer := self._ask(database, tenant, request)).number:
            if offer.needs_lock:
                table.lock_series(tenant, series, self.issuer.log.timeout_seconds)
                request = replace(request, locked=True)
                continue
            if offer.unused and rows:
                knows = partial(self._log_knows, database, tenant, series, offer.unused.name)
                require_log_knows(rows, tenant, series, offer.unused, knows)
            ids = [each for each in offer.unsettled if each not in tried]
            tried.update(ids)
            progress = self._settle_others(database, claim, request, ids)
            if not (progress and len(offer.unsettled) == MAX_CLAIMS_PER_COMMAND):
                request = replace(request, settled=True)
        self._busy = offer.others_open - (len(self.open) - 1) >= _BUSY_CLAIMS
        return offer, offer.number

    def _settle_others(
        self, database: Database, claim: Claim, request: ReserveClaimed, ids: list[UUID]
    ) -> bool:
        """Returns whether any of these reservations has ended."""
        own = ChainMap(self.open, *(each.open for each in self._beside))
        others = [each for each in ids if each not in own]
        if not request.locked:
            overdue = [claim._replace(id=each) for each in self.issuer.worth_trying(others)]
            return len(self._settler.settle_inside(database, overdue, own)) < len(overdue)
        earlier = [claim._replace(id=each) for each in ids if each not in self.open]
        if self._settler.settle_inside(database, earlier, own, _ORDERED_WAIT_SECONDS):
            raise Busy(
                f"series {request.reserve.series!r} commits its numbers in order, and the "
                "transaction of an earlier number is still in doubt; try again"
            )
        return bool(others)

    def _log_knows(
        self, database: Database, tenant: str, series: str, period: str, value: str
    ) -> bool:
        found = self._settler.ask(database, tenant, Find(series, value, period))
        return found is not None and found.status not in ("cancelled", "expired")

    def _ask(self, database: Database, tenant: str, request: ReserveClaimed) -> Offer:
        log, began = self.issuer.log, monotonic()
        try:
            offer: Offer = self._settler.ask(database, tenant, request, actor=self._actor)
        except (Busy, OutcomeUnknown, Unavailable) as error:
            silent = monotonic() - began > log.timeout_seconds / 2
            if silent and log.on_postgres and database.dialect == "postgresql":
                error.args = (f"{error}. {_FULL_POOL}",)
            raise
        return offer
