"""Reads a payload as the type that its command declares."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from decimal import Decimal
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.inspect import CustomType, type_info

from sequencer.errors import InvalidInput
from sequencer.inputs import explain, unknown

_MAX_FAULTS_SHOWN = 5


class PayloadType:
    """Raises `InvalidInput` for a type that no JSON can fill."""

    def __init__(self, command: str, kind: Any) -> None:
        self._command = command
        self.kind = kind
        if is_pydantic(kind):
            return
        try:
            for part in _classes_in(type_info(kind), set()):
                if not is_pydantic(part):
                    raise TypeError(f"{part!r} is no dataclass, msgspec Struct or Pydantic model")
            self._decoder = msgspec.json.Decoder(kind, dec_hook=_read_inner_model)
        except (TypeError, NameError) as error:
            raise InvalidInput(f"the payload type of {command!r} cannot be read: {error}") from None

    def read(self, data: bytes) -> Any:
        """Decode a new object. Raises `InvalidInput`, which names the wrong field."""
        try:
            if is_pydantic(self.kind):
                return _read_model(self.kind, data)
            payload = self._decoder.decode(data)
            _check(payload, msgspec.json.decode(data), "")
        except (ValueError, msgspec.ValidationError) as error:
            raise InvalidInput(f"wrong payload for {self._command!r}: {explain(error)}") from None
        return payload


def is_pydantic(kind: Any) -> bool:
    return hasattr(kind, "__pydantic_validator__")


def _classes_in(info: Any, seen: set[int]) -> Iterator[type]:
    """The classes that msgspec cannot decode by itself. `seen` ends a recursive type."""
    if isinstance(info, CustomType):
        yield info.cls
    elif isinstance(info, tuple):
        for part in info:
            yield from _classes_in(part, seen)
    elif type(info).__module__ == CustomType.__module__ and id(info) not in seen:
        seen.add(id(info))
        yield from _classes_in(msgspec.structs.astuple(info), seen)


def _read_model(kind: Any, data: bytes) -> Any:
    try:
        return kind.__pydantic_validator__.validate_json(data)
    except ValueError as error:  # Pydantic's own text would quote the payload.
        faults = error.errors()[:_MAX_FAULTS_SHOWN]  # type: ignore[attr-defined]
        texts = (_at(fault["msg"], ".".join(map(str, fault["loc"]))) for fault in faults)
        raise ValueError("; ".join(texts)) from None


def _read_inner_model(kind: type, plain: Any) -> Any:
    return _read_model(kind, msgspec.json.encode(plain))


def _check(value: Any, plain: Any, path: str) -> None:
    """Refuse what msgspec accepts: "NaN" as a Decimal, and a field that a dataclass lacks."""
    if isinstance(value, Decimal) and not value.is_finite():
        raise ValueError(_at("Expected a finite number", path))
    if isinstance(plain, list):
        if isinstance(value, list | tuple | set | frozenset):
            for index, (item, given) in enumerate(zip(value, plain, strict=False)):
                _check(item, given, f"{path}[{index}]")
    elif isinstance(plain, dict):
        parts = _parts(value, plain)
        if is_dataclass(value) and (extra := plain.keys() - parts):
            raise ValueError(_at(unknown("field", min(extra), parts), path))
        for name, part in parts.items():
            _check(part, plain.get(name), f"{path}.{name}")


def _parts(value: Any, plain: dict[str, Any]) -> dict[str, Any]:
    """The members of a decoded object, by their keys in the JSON."""
    if is_dataclass(value):
        return {field.name: getattr(value, field.name, None) for field in fields(value)}
    if isinstance(value, Struct):
        return dict(
            zip(value.__struct_encode_fields__, msgspec.structs.astuple(value), strict=True)
        )
    if isinstance(value, dict):
        # Keys that were converted, as to integers, are matched to the JSON's keys by their order.
        by_name = value.keys() <= plain.keys()
        return value if by_name else dict(zip(plain, value.values(), strict=False))
    return {}


def _at(text: str, path: str) -> str:
    return f"{text} - at `{path.removeprefix('.')}`" if path else text
