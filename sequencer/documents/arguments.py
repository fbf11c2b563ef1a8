"""Turns Python arguments into document operations."""

from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any, TypeVar, cast
from uuid import UUID

import msgspec
from msgspec import Raw

from sequencer.documents.issuing import IssueNumber
from sequencer.documents.reservations import ReserveNumber
from sequencer.errors import InvalidInput
from sequencer.inputs import Identifier, as_bases, encode_json, explain
from sequencer.series.definitions import check_series_key
from sequencer.series.formats import check_fields
from sequencer.series.periods import at_as_text, parse_at
from storage_adapters.base_types import as_base
from storage_adapters.events.document_changes import NULL, Definition, ObjectRef

T = TypeVar("T")

#: An object's type and ID, as callers give them.
Ref = tuple[str, Identifier]
#: The values of a format's fields, as callers give them.
FieldValues = Mapping[str, Identifier]


def build(operation: type[T], **fields: Any) -> T:
    """Make an operation, checking the types of its fields."""
    try:
        built = msgspec.convert(as_bases(fields), operation)
        msgspec.json.encode(built)
    except (msgspec.ValidationError, ValueError) as error:
        raise InvalidInput(explain(error)) from None
    return built


def definition_fields(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Picks the fields of a series from the `locals()` of a function that takes each by name."""
    return {name: arguments[name] for name in Definition.__struct_fields__}


def issue_operation(
    series: str,
    object_ref: Ref | None,
    at: date | None,
    payload: Any,
    fields: FieldValues | None = None,
) -> IssueNumber:
    ref = cast("ObjectRef | None", object_ref)  # The operation checks it, and makes its ID text.
    values = None if fields is None else check_fields(fields)
    return IssueNumber(series, ref, at_text(at), raw_payload(payload), values)


def reserve_operation(
    series: str, ttl: float | timedelta, at: date | None, fields: FieldValues | None = None
) -> ReserveNumber:
    seconds = ttl.total_seconds() if isinstance(ttl, timedelta) else ttl
    return build(
        ReserveNumber,
        series=check_series_key(series),
        ttl=seconds,
        at=at_text(at),
        fields=check_fields(fields),
    )


def at_text(at: date | None) -> str | None:
    if text := at_as_text(at):
        parse_at(text)
    return text


def raw_payload(payload: Any) -> Raw:
    return NULL if payload is None else Raw(encode_json("payload", payload))


def reservation_uuid(reservation_id: object) -> UUID:
    if not isinstance(reservation_id, str | UUID):  # The text of a nested list can be endless.
        raise InvalidInput(f"a {type(reservation_id).__name__} is no reservation ID (a UUID)")
    text = str(as_base(reservation_id))
    try:
        return UUID(text)
    except ValueError:
        raise InvalidInput(f"{text[:64]!r} is no reservation ID (a UUID)") from None
