"""The audit: one entry for each document change in the log."""

import datetime as dt
from collections.abc import Iterator
from uuid import UUID

import msgspec
from msgspec import Struct

from sequencer.times import from_ms
from storage_adapters.events.document_changes import (
    Define,
    DocumentChange,
    Import,
    NumberChange,
    ObjectRef,
)
from storage_adapters.events.event import Event


class AuditEntry(Struct, frozen=True, kw_only=True):
    """One change to a series or a number: what was done, when and by whom."""

    time: dt.datetime
    #: define, issue, reserve, renew, commit, cancel, reclaim, void, import, import_number or close.
    action: str
    tenant: str
    series: str
    period: str | None
    value: str | None
    reservation_id: UUID | None
    object_ref: ObjectRef | None
    #: A reason, an imported counter, or a definition as JSON.
    detail: str | None
    actor: str | None
    trace_id: str | None
    wlog_offset: int
    #: The document's date, if the change concerns a number.
    date: dt.date | None = None


def audit_entries(event: Event) -> Iterator[AuditEntry]:
    renewal = event.is_renewal()
    for change in event.documents[1:] if renewal else event.documents:
        number = change if isinstance(change, NumberChange) else None
        yield AuditEntry(
            time=from_ms(event.time_ms),
            action="renew" if renewal else str(change.__struct_config__.tag),
            tenant=event.workspace,
            series=change.series,
            period=None if isinstance(change, Define) else change.period,
            value=number.value if number else None,
            reservation_id=UUID(number.reservation) if number and number.reservation else None,
            object_ref=number.object_ref if number else None,
            detail=_detail(change),
            actor=event.actor,
            trace_id=event.trace_id,
            wlog_offset=event.wlog_offset,
            date=number.day if number else None,
        )


def _detail(change: DocumentChange) -> str | None:
    if isinstance(change, Define):
        return msgspec.json.encode(change.definition).decode()
    if isinstance(change, Import):
        return f"last {change.last}: {change.reason}"
    return change.reason if isinstance(change, NumberChange) else None
