"""Reads a built-in command's payload, in which an integer may stand for its text.

Python callers may write an object's ID, a period or a field's value as an integer, and so may a
message. The operations hold only text.
"""

import operator
from functools import cache, reduce
from types import UnionType
from typing import Any, TypeVar, Union, get_args, get_origin

import msgspec
from msgspec import NODEFAULT, UNSET, Raw, Struct
from msgspec.structs import FieldInfo

from sequencer.errors import InvalidInput
from sequencer.inputs import check_identifier, explain
from sequencer.processor.command import Command, decode_payload
from sequencer.series.formats import Fields
from storage_adapters.events.document_changes import ObjectRef

S = TypeVar("S", bound=Struct)


class TextOrInteger(str):
    """Text that a message may give as an integer."""


def read_payload(command: Command, kind: type[S]) -> S:
    """Raises `InvalidInput`, which names the wrong field.

    Integers become text in `command.payload` too, so that 17 and "17" have one fingerprint.
    """
    try:
        return decode_payload(command, kind)
    except InvalidInput:
        pass  # Most payloads hold no such integer, and are spared the slower way.
    try:
        sent = msgspec.json.decode(command.payload, type=as_sent(kind), dec_hook=_as_text)
    except msgspec.ValidationError as error:
        raise InvalidInput(f"wrong payload for {command.name!r}: {explain(error)}") from None
    command.payload = msgspec.json.encode(sent, enc_hook=str)
    return decode_payload(command, kind)


def _as_text(kind: type, value: object) -> TextOrInteger:
    return TextOrInteger(value if isinstance(value, str) else check_identifier("value", value))


def as_sent(kind: Any) -> Any:
    """The type of everything that a message may hold where an operation has a `kind`."""
    origin, parts = get_origin(kind), get_args(kind)
    if kind == ObjectRef:
        return tuple[str, TextOrInteger]
    if kind == Fields:
        return dict[str, TextOrInteger]
    if origin in (Union, UnionType):
        return reduce(operator.or_, map(as_sent, parts))
    if origin in (list, tuple, dict):
        return origin[tuple(map(as_sent, parts))]
    return _struct_as_sent(kind) if isinstance(kind, type) and issubclass(kind, Struct) else kind


@cache
def _struct_as_sent(kind: Any) -> type[Struct]:
    config = kind.__struct_config__
    return msgspec.defstruct(
        kind.__name__,
        list(map(_field_as_sent, msgspec.structs.fields(kind))),
        kw_only=True,
        omit_defaults=True,
        array_like=config.array_like,
        forbid_unknown_fields=config.forbid_unknown_fields,
    )


def _field_as_sent(field: FieldInfo) -> Any:
    kind = as_sent(field.type)
    if field.name == "period":
        kind = TextOrInteger if kind is str else TextOrInteger | None
    if field.required:
        return field.name, kind
    # msgspec cannot describe a default that is `Raw`.
    plain = field.default is not NODEFAULT and not isinstance(field.default, Raw)
    return field.name, kind, field.default if plain else UNSET
