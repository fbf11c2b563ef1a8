"""The limits on what callers hand in, and the checks that hold them."""

import dataclasses
import re
import sys
from collections import deque
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping
from decimal import Decimal
from difflib import get_close_matches
from enum import Enum
from functools import cache, lru_cache, partial
from typing import Any, get_args
from uuid import UUID

import msgspec

from sequencer.errors import InvalidInput
from storage_adapters.base_types import as_base, encode_as_base
from storage_adapters.events.document_changes import Gaps, Reset

MAX_NAME_LENGTH = 255
MAX_JSON_BYTES = 256 * 1024
MAX_JSON_DEPTH = 64

Identifier = str | int | UUID

_TOO_MANY_DIGITS = 10**MAX_NAME_LENGTH
# msgspec writes longer integers than it reads.
_MAX_INTEGER_BYTES = 4300
_NO_NUMBER = re.compile(rb'null|NaN|Infinity|nan"|inf"')
# A value's weight is the length of its texts and numbers, plus a fixed amount for each part. No
# value within the limit comes near this weight, and any value below it is quick to encode.
_MAX_WEIGHT = 32 * MAX_JSON_BYTES
_PART_WEIGHT = 32
# An object up to this size, such as a short Decimal or a date, weighs only as a part.
_SMALL_OBJECT_BYTES = 128
_WEIGHTLESS = frozenset({type(None), bool, float})


def check_text(what: str, text: object, longest: int = MAX_NAME_LENGTH, shortest: int = 1) -> str:
    if not isinstance(text, str):
        raise InvalidInput(f"the {what} must be text, not {type(text).__name__}")
    if not shortest <= len(text) <= longest:
        found = f"has {len(text):,}" if text else "is empty"
        raise InvalidInput(f"the {what} needs {shortest} to {longest} characters, but {found}")
    if text.isspace():
        raise InvalidInput(f"the {what} is blank")
    if not text.isascii():
        try:
            text.encode()
        except UnicodeEncodeError:
            raise InvalidInput(f"the {what} {text!a} is not valid Unicode") from None
    # A member of a str enum must act as its value, which formatting alone would not ensure.
    return text if type(text) is str else as_base(text)


def check_identifier(what: str, value: object) -> str:
    """Text, a whole number or a UUID, as text: 42 and "42" name the same thing."""
    if not isinstance(value, str):
        if isinstance(value, UUID):
            return str(value)
        if not isinstance(value, int) or isinstance(value, bool):
            raise InvalidInput(
                f"the {what} must be text, an integer or a UUID, not {type(value).__name__}"
            )
        if abs(value) >= _TOO_MANY_DIGITS:
            raise InvalidInput(f"the {what} has more than {MAX_NAME_LENGTH} digits")
        value = str(as_base(value))
    return check_text(what, value)


def check_integer(what: str, value: object, lowest: int, highest: int) -> int:
    if not isinstance(value, int) or isinstance(value, bool):
        raise InvalidInput(f"the {what} must be an integer, not {type(value).__name__}")
    if not lowest <= value <= highest:
        raise InvalidInput(f"the {what} must be from {lowest} to {highest}")
    return as_base(value)  # With a subclass of int, `in range(...)` would scan the range.


def as_bases(given: Mapping[str, Any], depth: int = 1) -> dict[str, Any]:
    """Arguments or settings with `as_base` applied, down to `depth` levels of mappings."""
    return {
        as_base(key): as_bases(value, depth - 1)
        if depth > 1 and isinstance(value, Mapping)
        else as_base(value)
        for key, value in given.items()
    }


def encode_json(what: str, value: Any) -> bytes:
    """JSON that is sure to decode again: an event that did not would stop its partition."""
    encode, dump_model = _encoders(what)
    try:
        _require_bounded(what, value)
        data = encode(value)
        if len(data) <= MAX_JSON_BYTES:
            # A `Raw` may hold broken JSON, and `to_builtins` refuses it.
            value = msgspec.to_builtins(value, builtin_types=(Decimal,), enc_hook=dump_model)
            if len(data) > _MAX_INTEGER_BYTES:
                msgspec.json.decode(data)
    except RecursionError:
        raise _too_deep(what) from None
    except InvalidInput:
        raise
    except (TypeError, ValueError, OverflowError, msgspec.MsgspecError) as error:
        raise InvalidInput(f"the {what} cannot be encoded as JSON: {error}") from None
    if len(data) > MAX_JSON_BYTES:
        raise InvalidInput(
            f"the {what} takes {len(data):,} bytes as JSON; the limit is {MAX_JSON_BYTES:,}"
        )
    # Only JSON with many brackets, or with what msgspec writes for NaN, needs a closer look.
    if value is not None and (
        _NO_NUMBER.search(data) or data.count(b"[") + data.count(b"{") > MAX_JSON_DEPTH
    ):
        _inspect(what, [value])
    return data


def _require_bounded(what: str, value: Any) -> None:
    """Refuse a value that is far too large, before an encoder runs out of memory on it.

    JSON repeats a part wherever it is held, so 40 rounds of `x = [x, x]` would take terabytes. This
    walk repeats the parts too, but stops as soon as they weigh too much.
    """
    weight, level = 0, [value]
    # An enum or a root model is a level here, but not in JSON. `_inspect` holds the exact depth.
    for _ in range(2 * MAX_JSON_DEPTH + 2):
        below: list[Any] = []
        for item in level:
            kind = type(item)
            if kind is str:
                weight += len(item)
            elif kind is int:
                weight += item.bit_length() // 4
            elif kind not in _WEIGHTLESS:
                own_weight, parts = _weight_and_parts(item)
                weight += own_weight + _PART_WEIGHT * len(parts)
                if weight > _MAX_WEIGHT:
                    break
                below += parts
                if isinstance(item, dict):
                    below += item.values()
        if weight > _MAX_WEIGHT:
            raise InvalidInput(
                f"the {what} takes far too many bytes as JSON, where a part is repeated wherever "
                f"it is held; the limit is {MAX_JSON_BYTES:,}"
            )
        if not (level := below):
            return
    raise _too_deep(what)


def _weight_and_parts(item: Any) -> tuple[int, Collection[Any]]:
    """An object's own weight, and the objects that msgspec or Pydantic would write inside it."""
    if isinstance(item, (dict, list, tuple, set, frozenset, deque)):
        return 0, item
    if isinstance(item, msgspec.Struct):
        values = [getattr(item, name) for name in item.__struct_fields__]
        if item.__struct_config__.omit_defaults:
            defaults = set(map(id, item.__struct_defaults__))
            return 0, [value for value in values if id(value) not in defaults]
        return 0, [value for value in values if value is not msgspec.UNSET]
    if isinstance(item, Enum):
        return 0, [item.value]
    if isinstance(item, memoryview):
        return item.nbytes, ()
    if isinstance(item, msgspec.Raw):
        return len(item), ()
    if isinstance(item, Mapping):
        return 0, [*item, *item.values()]
    kind: type = type(item)
    if (names := _written_fields(kind)) is None:
        return max(sys.getsizeof(item) - _SMALL_OBJECT_BYTES, 0), ()
    if hasattr(kind, "__pydantic_fields_set__"):
        # Reading a deprecated field of a model as an attribute would warn.
        values = [vars(item).get(name) for name in names]
        return 0, [*values, item.__pydantic_extra__]
    return 0, [getattr(item, name, None) for name in names]


@lru_cache(1024)
def _written_fields(kind: Any) -> list[str] | None:
    """The fields of a dataclass, an attrs class or a Pydantic model, or None for another class."""
    if hasattr(kind, "__pydantic_fields_set__"):
        # A serializer of the application's may write a large or circular field as a mere ID.
        own = kind.__pydantic_decorators__
        replaced = {name for each in own.field_serializers.values() for name in each.info.fields}
        if own.model_serializers or "*" in replaced:
            return []
        return [
            name
            for name, field in kind.model_fields.items()
            if not (field.exclude or name in replaced)
            and not any(hasattr(note, "when_used") for note in field.metadata)
        ]
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    if hasattr(kind, "__attrs_attrs__"):
        return [field.name for field in kind.__attrs_attrs__ if not field.name.startswith("_")]
    return None


@cache
def _encoders(what: str) -> tuple[Callable[[Any], bytes], Callable[[Any], Any]]:
    dump_model = partial(_dump_model, what)
    return msgspec.json.Encoder(enc_hook=dump_model).encode, dump_model


def _dump_model(what: str, model: Any) -> Any:
    """What msgspec does not know: a subclass of a built-in type, or a Pydantic model.

    Any model but a result must validate again as the same model.
    """
    if isinstance(model, Awaitable):
        raise InvalidInput(f"the {what} holds a call that was not awaited; put `await` before it")
    if isinstance(model, type) or not hasattr(model, "__pydantic_serializer__"):
        return encode_as_base(model)
    # The model's JSON would hide a NaN as null, and a secret as stars.
    _inspect(what, [model.model_dump()])
    return model.model_dump(mode="json", by_alias=True, round_trip=what != "result")


def _inspect(what: str, level: list[Any]) -> None:
    for _ in range(MAX_JSON_DEPTH + 1):
        below: list[Any] = []
        for item in level:
            if isinstance(item, dict):
                below += [*item, *item.values()]
            elif isinstance(item, list | tuple):
                below += item
            elif isinstance(item, float | Decimal) and not Decimal(item).is_finite():
                raise InvalidInput(f"the {what} holds {item}, which JSON cannot represent")
            elif what != "result" and hasattr(item, "get_secret_value"):
                raise InvalidInput(
                    f"the {what} holds a {type(item).__name__}, which would arrive as stars; "
                    "give its `get_secret_value()` in a plain dict"
                )
        if not (level := below):
            return
    raise _too_deep(what)


def _too_deep(what: str) -> InvalidInput:
    return InvalidInput(f"the {what} is nested more than {MAX_JSON_DEPTH} deep, or holds itself")


def close_match(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    spellings = {choice.lower(): choice for choice in known}
    close = get_close_matches(name.lower(), spellings, n=1, cutoff=cutoff)
    if close:
        # For `timeout`, the name with a unit, `timeout_seconds`, is the best suggestion.
        close = [each for each in spellings if each.startswith(f"{name.lower()}_")] or close
    return spellings[close[0]] if close else None


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is none of the known ones."""
    shown, choices = str(name)[:MAX_NAME_LENGTH], sorted(known)
    if close := close_match(shown, choices):
        return f"unknown {what} {shown!r}; did you mean {close!r}?"
    return f"unknown {what} {shown!r}; known: {', '.join(map(repr, choices[:30])) or 'none'}"


def explain(error: Exception) -> str:
    """What msgspec says of a wrong field, with the choices where a definition has them."""
    text = str(error).replace("`$.", "`")
    for field, choices in (("reset", Reset), ("gaps", Gaps)):
        if text.endswith(f"{field}`"):
            return f"{text}; choose from {', '.join(get_args(choices))}"
    return text
