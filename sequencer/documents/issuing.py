"""The commands that take, bind and release numbers. Their fields are their payloads."""

from collections.abc import Iterable
from typing import Any, ClassVar
from uuid import UUID

from msgspec import Raw
from msgspec.structs import asdict

from projections.documents import (
    Place,
    number_key,
    object_key,
    period_key,
    reservation_key,
    series_key,
)
from sequencer.documents.counters import Counter, define, read_series
from sequencer.documents.results import number_fields
from sequencer.errors import DocumentRefused, ReservationRefused
from sequencer.inputs import check_identifier, check_text
from sequencer.processor.draft import Draft
from sequencer.processor.operations import Operation
from sequencer.series.definitions import check_series_key, simple_definition
from sequencer.times import from_ms
from storage_adapters.errors import InvalidInput
from storage_adapters.events.document_changes import (
    NULL,
    AnyNumberChange,
    Cancel,
    Commit,
    Issue,
    NumberChange,
    ObjectRef,
    Reclaim,
    Reserve,
)

DEFAULT_TTL_SECONDS = 300.0
MAX_TTL_SECONDS = 366 * 86_400
MAX_PAYLOAD_BYTES = 128 * 1024


def check_object_ref(ref: object) -> ObjectRef:
    if not isinstance(ref, (tuple, list)) or len(ref) != 2:
        raise InvalidInput('an object reference is a type and an ID, such as ("invoice", 17)')
    return check_text("object type", ref[0], longest=80), check_identifier("object ID", ref[1])


def check_reason(reason: object) -> str:
    return check_text("reason", reason, longest=500, shortest=3)


def _check_payload(payload: Raw) -> None:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise InvalidInput(
            f"the document's payload takes {len(payload):,} bytes as JSON; the limit is "
            f"{MAX_PAYLOAD_BYTES:,}"
        )


async def number_at(draft: Draft, place: Place | None) -> NumberChange | None:
    if place is None:
        return None
    key = number_key(draft.workspace, place.series, place.period, place.counter)
    number: NumberChange | None = await draft.read(key)
    return number


async def number_of_object(draft: Draft, ref: ObjectRef) -> NumberChange | None:
    return await number_at(draft, await draft.read(object_key(draft.workspace, ref)))


def _record(draft: Draft, number: AnyNumberChange) -> dict[str, Any]:
    draft.change(number)
    return number_fields(draft.workspace, number)


class DocumentOperation(Operation, frozen=True):
    logs_changes_alone: ClassVar[bool] = True


class SeriesOperation(DocumentOperation, frozen=True):
    series: str

    def __post_init__(self) -> None:
        check_series_key(self.series)

    def needs(self, workspace: str) -> Iterable[str]:
        return [series_key(workspace, self.series)]

    async def counter(
        self, draft: Draft, *, at: str | None = None, period: str | None = None
    ) -> Counter:
        series = await read_series(draft, self.series)
        return await Counter.open(draft, self.series, series, at=at, period=period)


class IssueNumber(SeriesOperation, frozen=True):
    name: ClassVar[str] = "documents.issue"
    object_ref: ObjectRef | None = None
    at: str | None = None
    payload: Raw = NULL

    def __post_init__(self) -> None:
        check_series_key(self.series)
        _check_payload(self.payload)
        if self.object_ref:
            check_object_ref(self.object_ref)

    def needs(self, workspace: str) -> Iterable[str]:
        keys = [series_key(workspace, self.series)]
        return [*keys, object_key(workspace, self.object_ref)] if self.object_ref else keys

    async def run(self, draft: Draft) -> dict[str, Any]:
        if self.object_ref and (bound := await number_of_object(draft, self.object_ref)):
            if bound.series != self.series:
                raise DocumentRefused(_has_a_number(bound))
            return number_fields(draft.workspace, bound)
        counter = await self.counter(draft, at=self.at)
        number = Issue(
            self.series,
            counter.name,
            *await counter.next_number(),
            counter.day,
            issued_ms=draft.time_ms,
            object_ref=self.object_ref,
            payload=self.payload,
        )
        return _record(draft, number)


class NextSequence(SeriesOperation, frozen=True):
    name: ClassVar[str] = "documents.next_sequence"
    prefix: str | None = None
    pad_width: int | None = None
    include_year: bool | None = None

    async def run(self, draft: Draft) -> Any:
        style = (self.prefix, self.pad_width, self.include_year)
        if (await read_series(draft, self.series)).source == "simple":
            await define(draft, self.series, simple_definition(self.series, *style), "simple")
        elif style != (None, None, None):
            raise DocumentRefused(
                f"series {self.series!r} has a definition, which decides its format; leave out "
                "prefix, pad_width and include_year"
            )
        return (await IssueNumber(self.series).run(draft))["value"]


class ReserveNumber(SeriesOperation, frozen=True):
    name: ClassVar[str] = "documents.reserve"
    ttl: float = DEFAULT_TTL_SECONDS
    at: str | None = None

    async def run(self, draft: Draft) -> dict[str, Any]:
        if not 0 < self.ttl <= MAX_TTL_SECONDS:
            raise InvalidInput(f"`ttl` must be above 0 and at most {MAX_TTL_SECONDS:,} seconds")
        counter, environment = await self.counter(draft, at=self.at), draft.environment
        number = Reserve(
            self.series,
            counter.name,
            *await counter.next_number(),
            counter.day,
            issued_ms=draft.time_ms,
            reservation=str(UUID(int=environment.random.getrandbits(128), version=4)),
            expires_ms=draft.time_ms + max(1, round(self.ttl * 1000)),
            resolvable=environment.resolver is not None,
        )
        return _record(draft, number)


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
        return held

    async def _bind(
        self, draft: Draft, held: NumberChange, ref: ObjectRef, **more: Any
    ) -> dict[str, Any]:
        if bound := await number_of_object(draft, ref):
            raise ReservationRefused(f"{_has_a_number(bound)}; cancel this reservation")
        await self._counter_state(draft, held)
        return _record(draft, Commit(**asdict(held) | {"object_ref": ref} | more))

    async def _release(
        self, draft: Draft, held: NumberChange, ending: type[Cancel | Reclaim], reason: str
    ) -> dict[str, Any]:
        series, period = await self._counter_state(draft, held)
        reusable = series.definition.gaps == "strict_gapless" and held.counter > period.imported
        return _record(draft, ending(**asdict(held) | {"reason": reason, "reusable": reusable}))

    async def _counter_state(self, draft: Draft, held: NumberChange) -> tuple[Any, Any]:
        """Loads what the fold needs for a change to this number."""
        period = await draft.read(period_key(draft.workspace, held.series, held.period))
        return await draft.read(series_key(draft.workspace, held.series)), period


class CommitNumber(ReservationOperation, frozen=True):
    name: ClassVar[str] = "documents.commit"
    object_ref: ObjectRef
    payload: Raw = NULL

    def __post_init__(self) -> None:
        check_object_ref(self.object_ref)
        _check_payload(self.payload)

    def needs(self, workspace: str) -> Iterable[str]:
        return [*super().needs(workspace), object_key(workspace, self.object_ref)]

    async def run(self, draft: Draft) -> dict[str, Any]:
        held = await self.held(draft)
        if held.object_ref == self.object_ref:
            return number_fields(draft.workspace, held)
        if not isinstance(held, Reserve) or _is_overdue(draft, held):
            raise ReservationRefused(_has_ended(held))
        return await self._bind(draft, held, self.object_ref, payload=self.payload)


class CancelNumber(ReservationOperation, frozen=True):
    name: ClassVar[str] = "documents.cancel"
    reason: str

    def __post_init__(self) -> None:
        check_reason(self.reason)

    async def run(self, draft: Draft) -> dict[str, Any]:
        held = await self.held(draft)
        if isinstance(held, Commit):
            raise ReservationRefused(_has_ended(held))
        if isinstance(held, Reserve):
            return await self._release(draft, held, Cancel, self.reason)
        return number_fields(draft.workspace, held)


class ReclaimNumber(ReservationOperation, frozen=True):
    """Ends an overdue reservation. The result says whether it did. Only `reclaim` sends this."""

    name: ClassVar[str] = "documents.reclaim"
    #: The object that the resolver found.
    object_ref: ObjectRef | None = None

    async def run(self, draft: Draft) -> bool:
        held = await self.held(draft)
        if not isinstance(held, Reserve) or not _is_overdue(draft, held):
            return False
        if self.object_ref:
            await self._bind(draft, held, self.object_ref, reason="found by the resolver")
        else:
            await self._release(draft, held, Reclaim, "expired")
        return True


def _is_overdue(draft: Draft, held: NumberChange) -> bool:
    return (held.expires_ms or 0) <= draft.time_ms


def _has_a_number(bound: NumberChange) -> str:
    return f"the object {bound.object_ref} has the number {bound.value} of series {bound.series!r}"


def _has_ended(held: NumberChange) -> str:
    if isinstance(held, Commit):
        how = f"is committed to {held.object_ref}, and a binding never changes"
    elif isinstance(held, Cancel):
        how = f"was cancelled ({held.reason!r})"
    else:
        how = f"expired at {from_ms(held.expires_ms or 0).isoformat()}"
    return f"reservation {held.reservation} of {held.value} {how}"
