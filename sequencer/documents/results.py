"""What the document calls return."""

from typing import Annotated, Any, Literal
from uuid import UUID

from msgspec import Struct
from msgspec.structs import astuple, replace

from sequencer.times import from_ms
from storage_adapters import base_types as dt
from storage_adapters.events.document_changes import (
    Cancel,
    Commit,
    ImportNumber,
    Issue,
    NumberChange,
    ObjectRef,
    Reclaim,
    Reserve,
    Void,
)

Status = Literal["committed", "reserved", "cancelled", "expired", "void"]
_STATUS: dict[type[NumberChange], Status] = {
    Issue: "committed",
    Commit: "committed",
    ImportNumber: "committed",
    Reserve: "reserved",
    Cancel: "cancelled",
    Reclaim: "expired",
    Void: "void",
}


class DocumentNumber(Struct, frozen=True, kw_only=True, eq=False):
    """A number of a series, and what has become of it. `str` gives it as it is printed."""

    tenant: str
    series: str
    period: str
    counter: int
    #: The number as it is printed.
    value: str
    #: The document's date in the series' zone.
    date: dt.date
    status: Status
    issued_at: dt.datetime
    object_ref: ObjectRef | None
    payload: Any
    #: Why it was cancelled, has expired or is void.
    reason: str | None
    #: When it was bound for good, and when it was cancelled, reclaimed or made void. Event format 1
    #: stores neither for a reservation, so there only the answer of `commit` or `cancel` has them.
    committed_at: dt.datetime | None = None
    cancelled_at: dt.datetime | None = None

    def __eq__(self, other: object) -> bool:
        """Ignores `committed_at` and `cancelled_at`, since not every call knows them."""
        if not isinstance(other, DocumentNumber):
            return NotImplemented
        return _untimed(self) == _untimed(other)

    def __hash__(self) -> int:
        return hash(_untimed(self))

    def __str__(self) -> str:
        return self.value


def _untimed(number: DocumentNumber) -> tuple[Any, ...]:
    return astuple(replace(number, committed_at=None, cancelled_at=None))


class Reservation(DocumentNumber, frozen=True, kw_only=True):
    """A number that is held until `expires_at`. `commit` and `cancel` take its `id`."""

    id: UUID
    expires_at: dt.datetime


#: Commands return a number as a dict. These aliases say what its JSON decodes to.
NumberFields = Annotated[dict[str, Any], DocumentNumber]
NumberFieldsOrNone = Annotated[dict[str, Any] | None, DocumentNumber | None]
ReservationFields = Annotated[dict[str, Any], Reservation]


class ImportedCounter(Struct, frozen=True, kw_only=True):
    """What an import did to a period's counter, or would do in a dry run."""

    tenant: str
    series: str
    period: str
    #: The last counter used, before and after. They are equal if it was that far already.
    before: int
    after: int
    #: False if the series has no definition, so that only `next_sequence` can use it so far.
    defined: bool
    #: How many past documents were new to the period, if the file lists such.
    documents: int = 0


class Reclaimed(Struct, kw_only=True):
    """How many overdue reservations ended in each way."""

    expired: int = 0
    #: Those whose documents the resolver found.
    committed: int = 0
    #: Those for which the resolver failed or was not at hand, or which a claim must settle.
    left_open: int = 0


def number_fields(tenant: str, number: NumberChange) -> dict[str, Any]:
    """The fields of a `DocumentNumber`, for JSON. If it was reserved, those of a `Reservation`."""
    issued_at = from_ms(number.issued_ms)
    fields = {
        "tenant": tenant,
        "series": number.series,
        "period": number.period,
        "counter": number.counter,
        "value": number.value,
        "date": number.day,
        "status": _STATUS[type(number)],
        "issued_at": issued_at,
        "object_ref": number.object_ref,
        "payload": number.payload,
        "reason": number.reason,
        "committed_at": issued_at,
        "cancelled_at": None,
    }
    if type(number) is Issue:
        return fields
    fields["committed_at"] = number.committed_ms and from_ms(number.committed_ms)
    fields["cancelled_at"] = number.cancelled_ms and from_ms(number.cancelled_ms)
    if number.expires_ms is not None:
        fields |= {"id": number.reservation, "expires_at": from_ms(number.expires_ms)}
    return fields
