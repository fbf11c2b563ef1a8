"""Tells a repeat of a command from another command that reuses its idempotency key."""

from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import product
from typing import Any

import msgspec

from sequencer.processor.command import Command
from sequencer.processor.operations import Next, Operation
from storage_adapters.events.event import digest_of


def fingerprints(command: Command, operation: Operation) -> Iterator[str]:
    """The one to keep in a receipt, and then the others that a repeat may find there.

    Neither the order of a payload's keys counts, nor whether a built-in command spells out a
    default. Version 0.1 kept the fingerprint of the spelling that it was given.

    A payload that stays out of the log does not count at all: whoever reads the log could try
    guesses against its digest. A receipt outlasts a change of `log_payload`, either way.
    """
    if (built_in := operation.built_in()) is None:
        if not command.log_payload:
            yield _fingerprint(command.name)
        yield _fingerprint(command.name, msgspec.json.decode(command.payload))
        yield _fingerprint(command.name)
        return
    if type(built_in) is Next:
        yield _of_next(built_in)
    defaults, given = _defaults(type(built_in)), _without_defaults(built_in)
    yield _fingerprint(command.name, given)
    yield _fingerprint(command.name, msgspec.json.decode(command.payload))
    spellings = (_spellings(name, value) for name, value in defaults if name not in given)
    for choice in product(*spellings):
        yield _fingerprint(command.name, given | dict(filter(None, choice)))


def _fingerprint(name: str, *payload: Any) -> str:
    return digest_of(msgspec.json.encode((name, *payload), order="sorted"))[:32]


@lru_cache(1024)
def _of_next(operation: Next) -> str:
    return _fingerprint(Next.name, _without_defaults(operation))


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


def _spellings(name: str, default: Any) -> list[tuple[str, Any] | None]:
    """Left out, spelt out, and for a number such as 300.0, spelt as 300."""
    whole = [(name, int(default))] if isinstance(default, float) else []
    return [None, (name, default), *whole]
