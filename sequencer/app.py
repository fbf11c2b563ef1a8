"""An application: its sequences and its command handlers."""

import inspect
from collections.abc import Callable
from contextvars import copy_context
from typing import TypeVar

import msgspec

from sequencer.documents import issuing, managing, queries
from sequencer.documents.definitions import explain
from sequencer.errors import UnknownCommand
from sequencer.inputs import check_text, unknown
from sequencer.processor.call import Call, Request
from sequencer.processor.handlers import Handler, RunHandler
from sequencer.processor.requests import Next
from sequencer.processor.rules import Resolver
from sequencer.sequences import Declarations, Kinds
from storage_adapters.errors import InvalidInput

H = TypeVar("H", bound=Handler)
R = TypeVar("R", bound=Resolver)

_REQUESTS: tuple[type[Request], ...] = (
    Next,
    issuing.IssueNumber,
    issuing.NextSequence,
    issuing.ReserveNumber,
    issuing.CommitNumber,
    issuing.CancelNumber,
    managing.DefineSeries,
    managing.ClosePeriod,
    managing.ImportCounter,
    managing.PreviewImport,
    queries.Peek,
    queries.CurrentSequence,
    queries.Find,
    queries.FindByObject,
    queries.ListNumbers,
)
_BUILT_IN = {request.command: request for request in _REQUESTS}
_RESERVED_PREFIXES = ("documents.", "sequencer.")


class App:
    """`sequences` maps each workspace kind to its sequences and their first values."""

    def __init__(self, sequences: Declarations | None = None) -> None:
        self._kinds = Kinds({} if sequences is None else sequences)
        self._handlers: dict[str, tuple[Handler, str | None]] = {}
        self._resolver: Resolver | None = None

    def command(self, name: str, *, kind: str | None = None) -> Callable[[H], H]:
        """Register `async def handler(tx, payload)`. It may run again: no side effects.

        With a `kind`, the handler may use only that kind's sequences and the built-in ones.
        """
        name = check_text("command name", name)
        if name in _BUILT_IN or name.startswith(_RESERVED_PREFIXES):
            raise InvalidInput(f"the command name {name!r} is kept for built-in commands")
        if kind is not None:
            self._kinds.of_kind(kind)

        def register(handler: H) -> H:
            if name in self._handlers:
                raise InvalidInput(f"the command {name!r} has a handler already")
            if not any(map(inspect.iscoroutinefunction, (handler, type(handler).__call__))):
                raise InvalidInput(f"the handler of {name!r} must be an `async def`")
            try:
                inspect.signature(handler, follow_wrapped=False).bind(None, None)
            except TypeError:
                raise InvalidInput(f"the handler of {name!r} must take `tx, payload`") from None
            self._handlers[name] = (handler, kind)
            return handler

        return register

    def resolver(self, resolve: R) -> R:
        """Register `resolve(reservation)`, async or not, for `reclaim` to ask before it releases.

        It returns the object reference under which the document was saved, or None.
        """
        if self._resolver is not None:
            raise InvalidInput("the App has a resolver already")
        self._resolver = resolve
        return resolve

    def _request_for(self, call: Call) -> Request:
        if registered := self._handlers.get(call.command):
            return RunHandler(call.command, *registered, call.payload, copy_context())
        if call.command not in _BUILT_IN:
            raise UnknownCommand(unknown("command", call.command, [*self._handlers, *_BUILT_IN]))
        try:
            return msgspec.json.decode(call.payload, type=_BUILT_IN[call.command])
        except msgspec.ValidationError as error:
            raise InvalidInput(f"wrong payload for {call.command!r}: {explain(error)}") from None
