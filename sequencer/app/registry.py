"""What an `App` has registered, and the built-in commands beside it."""

from collections.abc import Awaitable, Callable
from contextvars import copy_context

from sequencer.app import reads
from sequencer.app.built_in_payloads import read_payload
from sequencer.app.handlers import Registered, RunHandler
from sequencer.documents import (
    claimed,
    frameworks,
    issuing,
    managing,
    queries,
    reservations,
    voiding,
)
from sequencer.documents.importing import history
from sequencer.documents.results import Reservation
from sequencer.engine.sequences import Kinds
from sequencer.errors import UnknownCommand
from sequencer.inputs import MAX_NAME_LENGTH, Identifier, close_match, unknown
from sequencer.processor import operations
from sequencer.processor.command import Command
from sequencer.processor.environment import Environment
from sequencer.processor.operations import Operation
from sequencer.processor.settings import Settings

_Found = tuple[str, Identifier] | None
#: Names the object that the application has saved under a reserved number, if it has.
Resolver = Callable[[Reservation], Awaitable[_Found] | _Found]

_MODULES = (
    operations,
    reads,
    issuing,
    reservations,
    claimed,
    frameworks,
    voiding,
    managing,
    history,
    queries,
)
#: Only `reclaim` may run this, since a message could release a number without asking the resolver.
_INTERNAL = (reservations.ReclaimNumber,)
#: Each operation of those modules that declares a `name` is a command that any caller may send.
BUILT_IN: dict[str, type[Operation]] = {
    each.name: each
    for module in _MODULES
    for each in vars(module).values()
    if isinstance(each, type) and issubclass(each, Operation)
    if vars(each).get("name") and each not in _INTERNAL
}


class Registry:
    def __init__(self, kinds: Kinds) -> None:
        self.kinds = kinds
        self.handlers: dict[str, Registered] = {}
        self.resolver: Resolver | None = None

    def environment(self, settings: Settings, *, read_only: bool = False) -> Environment:
        return Environment(settings, self.kinds, self.resolver, read_only)

    def withholds_payload(self, name: object) -> bool:
        """Whether this command's payload must stay out of logs and dead letters.

        An unknown or unreadable name may be meant for any handler, so the strictest one decides.
        """
        if isinstance(name, str) and name in self.handlers:
            return not self.handlers[name].log_payload
        return name not in BUILT_IN and not all(each.log_payload for each in self.handlers.values())

    def operation_for(self, command: Command) -> Operation:
        """The operation that runs a command. For a handler, it also sets `log_payload`."""
        if registered := self.handlers.get(command.name):
            command.log_payload = registered.log_payload
            return RunHandler(command.name, registered, command.payload, copy_context())
        if command.name not in BUILT_IN:
            raise UnknownCommand(self._unknown(command.name))
        return read_payload(command, BUILT_IN[command.name])

    def _unknown(self, name: str) -> str:
        for prefixed in (f"documents.{name}", f"sequencer.{name}"):
            if prefixed in BUILT_IN:
                return f"unknown command {name!r}; did you mean {prefixed!r}?"
        meant_built_in = close_match(name[:MAX_NAME_LENGTH], BUILT_IN, cutoff=0.75)
        if self.handlers or meant_built_in:
            return unknown("command", name, [*self.handlers, *(BUILT_IN if meant_built_in else ())])
        return (
            f"unknown command {name[:MAX_NAME_LENGTH]!r}, and no handler is registered; give the "
            "App to `connect` as `app=`, or name it to `sequencer serve` or `sequencer worker`"
        )
