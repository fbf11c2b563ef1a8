"""An application: its sequences and its command handlers."""

import inspect
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar, overload

from sequencer.app.handlers import Handler, Registered
from sequencer.app.payloads import PayloadType
from sequencer.app.registry import BUILT_IN, Registry, Resolver
from sequencer.app.transaction import Transaction
from sequencer.engine.sequences import Declarations, Kinds
from sequencer.errors import InvalidInput
from sequencer.inputs import check_text

H = TypeVar("H", bound=Handler)
P = TypeVar("P")
A = TypeVar("A", bound=Awaitable[Any])
R = TypeVar("R", bound=Resolver)

_RESERVED_PREFIXES = ("documents.", "sequencer.")


class App:
    """`sequences` maps each workspace kind to its sequences and their first values.

    Raises `InvalidInput` for a malformed declaration.
    """

    def __init__(self, sequences: Declarations | None = None) -> None:
        self._registry = Registry(Kinds({} if sequences is None else sequences))

    @overload
    def command(
        self, name: str, *, kind: str | None = None, log_payload: bool = True
    ) -> Callable[[H], H]: ...

    @overload
    def command(
        self, name: str, *, kind: str | None = None, payload: type[P], log_payload: bool = True
    ) -> Callable[[Callable[[Transaction, P], A]], Callable[[Transaction, P], A]]: ...

    def command(
        self, name: str, *, kind: str | None = None, payload: Any = None, log_payload: bool = True
    ) -> Callable[[Any], Any]:
        """Register `async def handler(tx, payload)`. It may run again: no side effects.

        With a `kind`, the handler may use only that kind's sequences and the built-in ones.
        With a dataclass, a msgspec Struct or a Pydantic model as `payload`, it gets a checked
        object of that type, and otherwise plain JSON.

        With `log_payload=False` the payload stays out of the event, dead letters and logs. A
        repeat of an idempotency key then gets the first receipt, whatever its payload.

        Returns the decorator. Raises `InvalidInput` for a name that is taken, a handler of
        another shape or a type that JSON cannot fill, and `UnknownKind`.

        A dataclass refuses an unknown field. A Struct does so with `forbid_unknown_fields=True`,
        and a model with `extra="forbid"`. A `Decimal` keeps every digit, and a `datetime` its UTC
        offset but not its zone's name. A Pydantic secret is refused, since it would arrive as
        stars.

        Without a logged payload, the event holds no digest of it either, and log lines lack an
        error's message. If the App has such a command, the dead letter of an unknown or unreadable
        command is empty too.
        """
        name = check_text("command name", name)
        if name in BUILT_IN or name.startswith(_RESERVED_PREFIXES):
            raise InvalidInput(f"the command name {name!r} is kept for built-in commands")
        if kind is not None:
            self._registry.kinds.of_kind(kind)
        if not isinstance(log_payload, bool):
            raise InvalidInput("`log_payload` must be True or False")
        payload_type = None if payload is None else PayloadType(name, payload)

        def register(handler: H) -> H:
            if name in self._registry.handlers:
                raise InvalidInput(f"the command {name!r} has a handler already")
            if not any(map(inspect.iscoroutinefunction, (handler, type(handler).__call__))):
                raise InvalidInput(f"the handler of {name!r} must be an `async def`")
            try:
                inspect.signature(handler, follow_wrapped=False).bind(None, None)
            except TypeError:
                raise InvalidInput(f"the handler of {name!r} must take `tx, payload`") from None
            self._registry.handlers[name] = Registered(handler, kind, payload_type, log_payload)
            return handler

        return register

    def resolver(self, resolve: R) -> R:
        """Register `resolve(reservation)`, async or not, for `reclaim` to ask before it releases.

        It returns the object reference under which the document was saved, or None.

        Returns `resolve`, as a decorator does. Raises `InvalidInput` if the App has one already.
        """
        if self._registry.resolver is not None:
            raise InvalidInput("the App has a resolver already")
        self._registry.resolver = resolve
        return resolve


def registry_of(app: App | None) -> Registry:
    """The App's registry. This is a function, so that `App` gains no public attribute."""
    if not isinstance(app, App | None):
        raise InvalidInput(f"`app` must be a sequencer.App, not {type(app).__name__}")
    return (App() if app is None else app)._registry
