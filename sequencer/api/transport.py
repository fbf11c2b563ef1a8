"""How the public calls reach a command processor."""

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Awaitable

from sequencer.documents.results import Reclaimed
from sequencer.processor.command import Answer, Command
from sequencer.processor.operations import Operation
from storage_adapters.events.event import Event


class Transport(ABC):
    @abstractmethod
    def send(self, command: Command, operation: Operation | None) -> Awaitable[Answer]:
        """`operation` saves decoding the payload, where the caller has it at hand."""

    @abstractmethod
    def events(self, workspace: str | None, *, strict: bool) -> AsyncGenerator[Event, None]:
        """The events of one workspace or of all. Only with `strict` is a missing one an error."""

    @abstractmethod
    async def reclaim(self) -> Reclaimed:
        """End the overdue reservations of every partition."""
