"""The commands that hold a number, and bind or release it. Their fields are their payloads."""

from collections.abc import Iterable
from typing import Any, ClassVar
from uuid import UUID

from msgspec import Raw
from msgspec.structs import asdict, replace

from projections.documents import (
    Period,
    Place,
    object_key,
    period_key,
    reservation_key,
    series_key,
)
from sequencer.documents.defining import definition_of, read_series
from sequencer.documents.holders import number_at
from sequencer.documents.operation import (
    DocumentOperation,
    SeriesOperation,
    check_object_ref,
    check_payload,
    check_reason,
    has_a_number,
    number_of_object,
    record_number,
)
from sequencer.documents.results import NumberFields, ReservationFields, number_fields
from sequencer.errors import InvalidInput, ReservationRefused
from sequencer.processor.draft import Draft
from sequencer.series.formats import Fields, check_fields
from sequencer.times import from_ms
from storage_adapters.base_types import datetime
from storage_adapters.events.document_changes import (
    NULL,
    Cancel,
    Commit,
    NumberChange,
    ObjectRef,
    Reclaim,
    Reserve,
    Void,
)

DEFAULT_TTL_SECONDS = 300.0
MAX_TTL_SECONDS = 366 * 86_400


class ReserveNumber(SeriesOperation, frozen=True):
    name: ClassVar[str] = "documents.reserve"
    ttl: float = DEFAULT_TTL_SECONDS
    at: str | None = None
    fields: Fields | None = None

    async def run(self, draft: Draft) -> ReservationFields:
        return record_number(draft, await self.next_number(draft))

    async def next_number(self, draft: Draft) -> Reserve:
        expires_ms = _expiry(draft, self.ttl)
        counter = await self.counter(draft, at=self.at, fields=check_fields(self.fields))
        environment = draft.environment
        return Reserve(
            self.series,
            counter.name,
            *await counter.next_number(),
            counter.day,
            issued_ms=draft.time_ms,
            reservation=str(UUID(int=environment.random.getrandbits(128), version=4)),
            expires_ms=expires_ms,
            resolvable=environment.resolver is not None,
            per_period=counter.definition.unique_within == "period",
        )


class ReservationOperation(DocumentOperation, frozen=True):
    reservation_id: UUID

    def needs(self, workspace: str) -> Iterable[str]:
        return [reservation_key(workspace, str(self.reservation_id))]

    async def held(self, draft: Draft) -> NumberChange:
        key = reservation_key(draft.workspace, str(self.reservation_id))
        held: NumberChange | None = await draft.read(key)
        if held is None:
            raise ReservationRefused(
                f"tenant {draft.workspace!r} has no reservation {self.reservation_id}"
            )
        if isinstance(held, Reserve) and held.claims_table:
            raise ReservationRefused(
                f"reservation {held.reservation} of {held.value} belongs to a transaction in the "
                f"application's database (claims table {held.claims_table}), so only that "
                "application can settle it: run `manage.py sequencer documents reclaim` or "
                "`Numbers.reclaim` there. If that database is gone or has moved, follow "
                '"The application\'s database moves" in docs/recovery.md'
            )
        return held

    async def _bind(
        self, draft: Draft, held: NumberChange, ref: ObjectRef | None, **more: Any
    ) -> dict[str, Any]:
        if ref and (bound := await number_of_object(draft, ref)):
            raise ReservationRefused(f"{has_a_number(bound)}; cancel this reservation")
        await _load_period(draft, held)
        bound_fields = {"object_ref": ref, "reason": None, "reusable": False, "cancelled_ms": None}
        number = Commit(**asdict(held) | bound_fields | more)
        if await _keeps_times(draft, held):
            number = replace(number, committed_ms=draft.time_ms)
        return record_number(draft, number) | {"committed_at": from_ms(draft.time_ms)}

    async def _move_expiry(
        self, draft: Draft, held: Reserve, expires_ms: int, reason: str | None = None
    ) -> dict[str, Any]:
        """Logged as a cancel and a reserve of the same ID, in one event.

        Format 1 has no renewal, but its readers fold this pair into just that: the old expiry
        leaves the index, the new one enters it, and the number is never free in between.
        """
        await _load_period(draft, held)
        draft.change(Cancel(**asdict(held) | {"reason": "renewed", "reusable": True}))
        return record_number(draft, replace(held, expires_ms=expires_ms, reason=reason))

    async def _release(
        self, draft: Draft, held: NumberChange, ending: type[Cancel | Reclaim], reason: str
    ) -> dict[str, Any]:
        period = await _load_period(draft, held)
        definition = definition_of(draft, held.series, await read_series(draft, held.series))
        reusable = definition.gaps == "strict_gapless" and held.counter > period.imported
        number = ending(**asdict(held) | {"reason": reason, "reusable": reusable})
        if await _keeps_times(draft, held):
            number = replace(number, cancelled_ms=draft.time_ms)
        return record_number(draft, number) | {"cancelled_at": from_ms(draft.time_ms)}


class CommitNumber(ReservationOperation, frozen=True):
    name: ClassVar[str] = "documents.commit"
    object_ref: ObjectRef
    payload: Raw = NULL
    #: Also bind a number that has expired, unless somebody else holds it.
    late: bool = False

    def __post_init__(self) -> None:
        check_object_ref(self.object_ref)
        check_payload(self.payload)

    def needs(self, workspace: str) -> Iterable[str]:
        return [*super().needs(workspace), object_key(workspace, self.object_ref)]

    async def run(self, draft: Draft) -> NumberFields:
        held = await self.held(draft)
        if isinstance(held, Commit) and held.object_ref == self.object_ref:
            return number_fields(draft.workspace, held)
        if isinstance(held, Commit | Cancel | Void):
            raise ReservationRefused(_has_ended(held))
        if isinstance(held, Reserve) and not _is_overdue(draft, held):
            return await self._bind(draft, held, self.object_ref, payload=self.payload)
        if not self.late:
            raise ReservationRefused(
                f"{_has_ended(held)}; if its document is saved, commit it late (late=True, --late)"
            )
        if isinstance(held, Reclaim):
            await self._require_untaken(draft, held)
        return await self._bind(
            draft, held, self.object_ref, payload=self.payload, reason="committed late"
        )

    async def _require_untaken(self, draft: Draft, held: Reclaim) -> None:
        """Refuse an expired number that is in use. Others may have reserved and released it."""
        now = await number_at(draft, Place(held.series, held.period, held.counter))
        period = await _load_period(draft, held)
        if isinstance(now, Reserve):
            taken = f"reservation {now.reservation} holds it now; cancel that first"
        elif isinstance(now, Void):
            taken = f"it is void ({now.reason!r})"
        elif now and not isinstance(now, Cancel | Reclaim):
            taken = f"it has gone to {now.object_ref or 'another document'} as {now.value}"
        elif held.counter <= period.imported:
            taken = f"the counters up to {period.imported} were imported, so it may be in use"
        else:
            return
        raise ReservationRefused(f"{_has_ended(held)}, and {taken}")


class RenewNumber(ReservationOperation, frozen=True):
    """Holds an open reservation for `ttl` seconds from now. A committed one is left as it is."""

    name: ClassVar[str] = "documents.renew"
    ttl: float = DEFAULT_TTL_SECONDS
    #: Also renew a reservation that is overdue, if it has not been released yet.
    late: bool = False

    async def run(self, draft: Draft) -> ReservationFields:
        expires_ms = _expiry(draft, self.ttl)
        held = await self.held(draft)
        if isinstance(held, Commit):
            return number_fields(draft.workspace, held)
        if not isinstance(held, Reserve) or (_is_overdue(draft, held) and not self.late):
            raise ReservationRefused(_has_ended(held))
        # The expiry must always grow, since that is how `AbandonNumber` recognises a renewal.
        return await self._move_expiry(draft, held, max(expires_ms, (held.expires_ms or 0) + 1))


class AbandonNumber(ReservationOperation, frozen=True):
    """Cancels, unless a resolver must be asked first. The result says whether one must.

    In that case the reservation becomes overdue, for a reclaim to settle where the resolver is.
    """

    name: ClassVar[str] = "documents.abandon"
    reason: str
    #: If given, a reservation that has been renewed since is left alone: another try may hold it.
    expires_at: datetime | None = None

    def __post_init__(self) -> None:
        check_reason(self.reason)

    async def run(self, draft: Draft) -> bool:
        held = await self.held(draft)
        expires_ms = held.expires_ms or 0
        if not isinstance(held, Reserve) or self.expires_at not in (None, from_ms(expires_ms)):
            return False
        if held.resolvable or draft.environment.resolver is not None:
            await self._move_expiry(draft, held, min(draft.time_ms, expires_ms), self.reason)
            return True
        await self._release(draft, held, Cancel, self.reason)
        return False


class CancelNumber(ReservationOperation, frozen=True):
    name: ClassVar[str] = "documents.cancel"
    reason: str

    def __post_init__(self) -> None:
        check_reason(self.reason)

    async def run(self, draft: Draft) -> NumberFields:
        held = await self.held(draft)
        if isinstance(held, Commit):
            raise ReservationRefused(_has_ended(held))
        if isinstance(held, Reserve):
            return await self._release(draft, held, Cancel, self.reason)
        return number_fields(draft.workspace, held)


class ReclaimNumber(ReservationOperation, frozen=True):
    """Ends an overdue reservation. The result says whether it did. Only `reclaim` sends this."""

    name: ClassVar[str] = "documents.reclaim"
    #: The expiry when the resolver was asked. After a renewal its answer is out of date.
    expires_ms: int | None
    #: The object that the resolver found.
    object_ref: ObjectRef | None = None

    async def run(self, draft: Draft) -> bool:
        held = await self.held(draft)
        if not isinstance(held, Reserve) or not _is_overdue(draft, held):
            return False
        if held.expires_ms != self.expires_ms:
            return False
        if self.object_ref:
            await self._bind(draft, held, self.object_ref, reason="found by the resolver")
        elif held.reason:  # Only `AbandonNumber` gives an open reservation a reason.
            await self._release(draft, held, Cancel, held.reason)
        else:
            await self._release(draft, held, Reclaim, "expired")
        return True


async def _load_period(draft: Draft, held: NumberChange) -> Period:
    """Load a number's period and series, which the fold needs for any change to the number."""
    await draft.read(series_key(draft.workspace, held.series))
    period: Period = await draft.read(period_key(draft.workspace, held.series, held.period))
    return period


async def _keeps_times(draft: Draft, held: NumberChange) -> bool:
    """Whether the event may store when the number was committed or cancelled.

    Readers of format 1 would drop those times, so they are stored only where format 2 is in use.
    """
    definition = (await draft.read(series_key(draft.workspace, held.series))).definition
    return bool(held.needed_format() > 1 or definition.needed_format() > 1)


def _expiry(draft: Draft, ttl: float) -> int:
    if not 0 < ttl <= MAX_TTL_SECONDS:
        raise InvalidInput(f"`ttl` must be above 0 and at most {MAX_TTL_SECONDS:,} seconds")
    return draft.time_ms + max(1, round(ttl * 1000))


def _is_overdue(draft: Draft, held: NumberChange) -> bool:
    return (held.expires_ms or 0) <= draft.time_ms


def _has_ended(held: NumberChange) -> str:
    if isinstance(held, Commit):
        how = f"is committed to {held.object_ref}, and a binding never changes"
    elif isinstance(held, Void):
        how = f"is void ({held.reason!r})"
    elif isinstance(held, Cancel):
        how = f"was cancelled ({held.reason!r})"
    else:
        how = f"expired at {from_ms(held.expires_ms or 0).isoformat()}"
    return f"reservation {held.reservation} of {held.value} {how}"
