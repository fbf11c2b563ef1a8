"""Tells a repeat of a command from another command that reuses its idempotency key."""

from collections import ChainMap
from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import product
from typing import Any

import msgspec

from sequencer.processor.command import Command
from sequencer.processor.operations import Next, Operation
from storage_adapters.events.event import digest_of


def fingerprints(command: Command, operation: Operation) -> Iterator[str]:
    """The fingerprint to keep in a new receipt, and then the others that a repeat may match.

    Two payloads match even if their keys differ in order, or if only one spells out a built-in
    command's default. Version 0.1 matches only the payload as it was sent, and may get the repeat,
    so a receipt keeps that fingerprint. A payload with nested defaults has too many spellings to
    try, so its receipt keeps the fingerprint without defaults.

    A payload that stays out of the log does not count at all: whoever reads the log could try
    guesses against its digest. A receipt outlasts a change of `log_payload`, either way.
    """
    if (built_in := operation.built_in()) is None:
        if not command.log_payload:
            yield _fingerprint(command.name)
        yield _as_sent(command.name, command.payload)
        yield _fingerprint(command.name)
        return
    if type(built_in) is Next:
        yield _remembered_as_sent(command.name, command.payload)
    else:
        if any(isinstance(part, msgspec.Struct) for part in msgspec.structs.astuple(built_in)):
            yield _fingerprint(command.name, _without_defaults(built_in))
        yield _as_sent(command.name, command.payload)
    given = _without_defaults(built_in)
    spellings = [_spellings(name, value) for name, value in given.items()]
    for name, default in _defaults(type(built_in)):
        if name not in given:
            spellings.append([{}, *_spellings(name, default)])
    for choice in product(*spellings):
        yield _fingerprint(command.name, dict(ChainMap(*choice)))


def _fingerprint(name: str, *payload: Any) -> str:
    return digest_of(msgspec.json.encode((name, *payload), order="sorted"))[:32]


def _as_sent(name: str, payload: bytes) -> str:
    return _fingerprint(name, msgspec.json.decode(payload))


_remembered_as_sent = lru_cache(1024)(_as_sent)


def _without_defaults(operation: Operation) -> dict[str, Any]:
    defaults = _defaults(type(operation))
    fields = msgspec.json.decode(msgspec.json.encode(operation))
    return {name: value for name, value in fields.items() if (name, value) not in defaults}


@cache
def _defaults(kind: type[Operation]) -> list[tuple[str, Any]]:
    return [
        (field.name, msgspec.json.decode(msgspec.json.encode(field.default)))
        for field in msgspec.structs.fields(kind)
        if field.default is not msgspec.NODEFAULT
    ]


def _spellings(name: str, value: Any) -> list[dict[str, Any]]:
    """A number such as 300.0 may also be spelt as 300."""
    whole = [{name: int(value)}] if isinstance(value, float) and value.is_integer() else []
    return [{name: value}, *whole]
