"""The commands for reservations that a claim in the application's database may hold.

Such a reservation names its claims table, and ends only by a command that names the same table.
`sequencer.orm.claims` sends these, and explains the protocol.
"""

from collections.abc import Iterable
from datetime import date
from typing import Annotated, Any, ClassVar
from uuid import UUID

from msgspec import Struct
from msgspec.structs import replace

from projections.documents import Series, object_key, period_key, reservation_key
from sequencer.documents.defining import (
    define,
    definition_of,
    read_periods,
    read_series,
    stored_series,
)
from sequencer.documents.issuing import NextSequence
from sequencer.documents.operation import (
    DocumentOperation,
    check_object_ref,
    number_of_object,
)
from sequencer.documents.reservations import ReservationOperation, ReserveNumber
from sequencer.documents.reset_changes import inherited, predecessors
from sequencer.documents.results import DocumentNumber, number_fields
from sequencer.errors import DocumentRefused, ReservationRefused
from sequencer.inputs import check_integer, check_text
from sequencer.processor.draft import Draft
from sequencer.series.periods import day_of, period_of
from storage_adapters.events.document_changes import (
    Cancel,
    Commit,
    Definition,
    NumberChange,
    ObjectRef,
    Reserve,
)

#: A series' open claims are one value, read and written whole.
MAX_OPEN_CLAIMS = 10_000
MAX_CLAIMS_PER_COMMAND = 200


class OfferedNumber(DocumentNumber, frozen=True, kw_only=True):
    #: That of its reservation, if it has had one.
    id: UUID | None = None

    def plain(self) -> DocumentNumber:
        return DocumentNumber(
            **{key: getattr(self, key) for key in DocumentNumber.__struct_fields__}
        )


class UnusedPeriod(Struct, frozen=True):
    """A period in which the log knows of no document."""

    name: str
    definition: Definition
    #: Whether no other period of the series has begun.
    first_of_series: bool


class Offer(Struct, frozen=True):
    """The answer to `ReserveClaimed`: a number, or what the caller must do first."""

    number: OfferedNumber | None = None
    #: How many of the series' other numbers have open claims.
    others_open: int = 0
    #: The series is chronological, and the caller must lock it.
    needs_lock: bool = False
    #: Reservations to settle, since they may have to be issued again first.
    unsettled: list[UUID] = []
    #: The period that the number would begin. The caller's own rows may know better.
    unused: UnusedPeriod | None = None
    #: The table whose claim decided about the number.
    claims_table: str | None = None
    #: Whether other periods may print the same value. A server of version 0.2 does not say.
    per_period: bool = True
    #: If they may, the definition, by which a date tells the period.
    definition: Definition | None = None


class ReserveClaimed(DocumentOperation, frozen=True):
    """Reserves under the ID of a claim that the caller has inserted. It may be repeated."""

    name: ClassVar[str] = "documents.reserve_claimed"
    claims_table: str
    claim: UUID
    reserve: ReserveNumber
    #: An object that has a number gets that one, and nothing is reserved.
    object_ref: ObjectRef | None = None
    #: For `next_sequence`, whose series needs no definition.
    style: NextSequence | None = None
    #: Whether the claim is the object's earlier one. Its number is given unless released or void.
    earlier: bool = False
    #: The series as the caller's settings define it, for a server whose own do not.
    definition: Definition | None = None
    #: Whether the caller holds the series' lock.
    locked: bool = False
    #: Whether it has done what it can about the unsettled reservations and an unused period.
    settled: bool = False
    #: For a plain counter, which commits in order and needs no definition: its first value.
    counting_from: int | None = None

    def __post_init__(self) -> None:
        check_text("claims table", self.claims_table, longest=64)
        if self.object_ref:
            check_object_ref(self.object_ref)

    def needs(self, workspace: str) -> Iterable[str]:
        keys = self.reserve.needs(workspace)
        return [*keys, object_key(workspace, self.object_ref)] if self.object_ref else keys

    async def run(self, draft: Draft) -> Annotated[dict[str, Any], Offer]:
        key = self.reserve.series
        if self.object_ref and (bound := await number_of_object(draft, self.object_ref)):
            return await self._again(draft, bound)
        held = draft.expect_absent(reservation_key(draft.workspace, str(self.claim)))
        if self.earlier:
            return await self._again(draft, held) if isinstance(held, Reserve | Commit) else {}
        if isinstance(held, Reserve) and held.claims_table == self.claims_table:
            return await self._again(draft, held)
        if held:
            raise ReservationRefused(f"claim {self.claim} has been used before")
        if self.style:
            await self.style.define(draft)
        series = await carry_definition(draft, key, self.definition)
        if self.counting_from and series.definition is None:
            series = await define(draft, key, Definition("{0}", first=self.counting_from), "simple")
        definition = definition_of(draft, key, series)
        if self.counting_from:
            require_plain_counter(key, definition)
        ordered = definition.chronological or self.counting_from
        if ordered and not self.locked:
            return {"needs_lock": True}
        if not self.settled:
            unsettled = _open(series, self.claims_table, None if ordered else draft.time_ms)
            unused = await self._unused_period(draft, series, definition)
            if unsettled or unused:
                return {"unsettled": unsettled[-MAX_CLAIMS_PER_COMMAND:], "unused": unused}
        if len(series.claimed) >= MAX_OPEN_CLAIMS:
            raise DocumentRefused(
                f"open transactions hold {MAX_OPEN_CLAIMS:,} numbers of series {key!r}, which is "
                "the limit; commit in smaller batches"
            )
        number = replace(
            await self.reserve.next_number(draft),
            reservation=str(self.claim),
            claims_table=self.claims_table,
        )
        draft.change(number)
        return _offer(draft, number, definition) | {"others_open": len(series.claimed)}

    async def _unused_period(
        self, draft: Draft, series: Series, definition: Definition
    ) -> UnusedPeriod | None:
        name = period_of(definition, day_of(definition, self.reserve.at, draft.time_ms))
        period = await draft.read(period_key(draft.workspace, self.reserve.series, name))
        if period and period.last:
            has_documents = period.imported or period.latest_committed_day > date.min
            if has_documents or series.claimed:
                return None
        if series.carry:
            # After a change of reset, a new period goes on from those that share its days.
            earlier = predecessors(series, definition, name)
            others = await read_periods(draft, self.reserve.series, earlier)
            if inherited(series, definition, name, others):
                return None
        return UnusedPeriod(name, definition, first_of_series=not series.highest)

    async def _again(self, draft: Draft, number: NumberChange) -> dict[str, Any]:
        if number.series != self.reserve.series:
            raise DocumentRefused(
                f"the object {self.object_ref} has the number {number.value} of series "
                f"{number.series!r}"
            )
        return _offer(draft, number, (await stored_series(draft, number.series)).definition)


async def carry_definition(draft: Draft, key: str, definition: Definition | None) -> Series:
    """The series, with the caller's definition in force unless tenant or server have their own."""
    series = await read_series(draft, key)
    if definition and series.source != "tenant" and key not in draft.settings.series:
        return await define(draft, key, definition, "settings")
    return series


def require_plain_counter(key: str, definition: Definition) -> None:
    if definition.reset != "never":
        raise DocumentRefused(
            f"series {key!r} starts again {definition.reset}, so its counters would repeat as "
            "plain integers; use `issue`, or a counter of another name"
        )


def _offer(draft: Draft, number: NumberChange, definition: Definition | None) -> dict[str, Any]:
    return {
        "number": number_fields(draft.workspace, number),
        "claims_table": number.claims_table,
        "per_period": number.per_period,
        "definition": definition if number.per_period else None,
    }


class OpenClaims(DocumentOperation, frozen=True):
    """The IDs of a series' open reservations that belong to a claims table."""

    name: ClassVar[str] = "documents.open_claims"
    query: ClassVar[bool] = True
    claims_table: str
    series: str

    async def run(self, draft: Draft) -> list[UUID]:
        series = await stored_series(draft, self.series)
        return list(map(UUID, _open(series, self.claims_table, None)[:MAX_CLAIMS_PER_COMMAND]))


def _open(series: Series, claims_table: str, due_ms: int | None) -> list[str]:
    return [
        reservation
        for reservation, table, expires_ms in series.claimed
        if table == claims_table and (due_ms is None or expires_ms <= due_ms)
    ]


class Verdict(ReservationOperation, frozen=True):
    """What a claims table says of one reservation."""

    saved: bool
    object_ref: ObjectRef | None = None
    #: The database had the number before it was reserved, for some other document.
    clashed: bool = False

    def __post_init__(self) -> None:
        if self.object_ref:
            check_object_ref(self.object_ref)

    async def carry_out(self, draft: Draft, held: Reserve) -> None:
        if not self.saved:
            await self._release(draft, held, Cancel, "its transaction was rolled back")
        elif self.clashed:
            await self._bind(draft, held, None, reason="found taken in the application's database")
        elif self.object_ref and await number_of_object(draft, self.object_ref):
            # The document holds the number all the same, as when a primary key is used again.
            await self._bind(draft, held, None, reason="its object has another number")
        else:
            await self._bind(draft, held, self.object_ref)


class SettleClaims(DocumentOperation, frozen=True):
    """Ends this table's reservations. Returns the IDs of all that have ended, now or before."""

    name: ClassVar[str] = "documents.settle_claims"
    claims_table: str
    verdicts: list[Verdict]

    def __post_init__(self) -> None:
        check_integer("count of verdicts", len(self.verdicts), 1, MAX_CLAIMS_PER_COMMAND)

    def needs(self, workspace: str) -> Iterable[str]:
        for verdict in self.verdicts:
            yield from verdict.needs(workspace)
            if verdict.object_ref:
                yield object_key(workspace, verdict.object_ref)

    async def run(self, draft: Draft) -> list[UUID]:
        ended = []
        for verdict in self.verdicts:
            held = await draft.read(reservation_key(draft.workspace, str(verdict.reservation_id)))
            if isinstance(held, Reserve):
                if held.claims_table != self.claims_table:
                    continue
                await verdict.carry_out(draft, held)
            if held:
                ended.append(verdict.reservation_id)
        return ended
