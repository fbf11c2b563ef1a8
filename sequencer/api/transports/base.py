"""How the public calls reach a command processor."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from itertools import count

import msgspec

from sequencer.documents.results import Reclaimed
from sequencer.engine.following.follower import BatchQuery, BatchReply
from sequencer.processor.command import Answer, Command, make_command
from sequencer.processor.operations import Operation
from sequencer.protocol.direct import Reclaim
from sequencer.routing import partition_of
from sequencer.tasks import stop
from storage_adapters.events.event import Entry, Event


class Transport(ABC):
    #: Whether its calls run in an event loop. If not, they must use nothing of asyncio.
    has_loop = True

    @property
    @abstractmethod
    def partitions(self) -> int:
        """How many partitions the log has."""

    @abstractmethod
    def send(self, command: Command, operation: Operation | None) -> Awaitable[Answer]:
        """Run a command. A caller that has its `operation` passes it, to save decoding it."""

    @abstractmethod
    def events(self, workspace: str | None, *, strict: bool) -> AsyncGenerator[Event, None]:
        """Yield the events of one workspace or of all. With `strict`, a lost event is an error."""

    @abstractmethod
    async def read_batch(self, query: BatchQuery) -> BatchReply:
        """Read a follower's next batch."""

    async def reclaim(self) -> Reclaimed:
        """End the overdue reservations of every partition."""
        # A command names a workspace and no partition, so each partition needs one of its names.
        workspaces: dict[int, str] = {}
        names = map(str, count())
        while len(workspaces) < self.partitions:
            name = next(names)
            workspaces.setdefault(partition_of(name, self.partitions), name)
        total = Reclaimed()
        for workspace in workspaces.values():
            share = await self.reclaim_partition_of(workspace)
            total.expired += share.expired
            total.committed += share.committed
            total.left_open += share.left_open
        return total

    async def reclaim_partition_of(self, workspace: str) -> Reclaimed:
        answer = await self.send(Command(workspace, Reclaim.name, b"null"), None)
        return msgspec.json.decode(answer.result, type=Reclaimed)

    @asynccontextmanager
    async def repeating(
        self, seconds: float, work: Callable[[], Awaitable[bool]]
    ) -> AsyncIterator[None]:
        """While the block runs, do `work` this often, until it returns False."""

        async def repeat() -> None:
            await asyncio.sleep(seconds)
            while await work():
                await asyncio.sleep(seconds)

        task = asyncio.create_task(repeat())
        try:
            yield
        finally:
            await stop(task)


class ConnectionTransport(Transport):
    """A transport with the further calls that a `Connection` has and a `Client` lacks."""

    #: `Connection.close` closes everything on this stack.
    resources: AsyncExitStack

    @abstractmethod
    def wlog(
        self, workspace: str, first: int, last: int | None
    ) -> AsyncGenerator[tuple[int, Entry], None]:
        """A workspace's events, each with its partition."""


def command_of(workspace: object, operation: Operation, **caller: object) -> Command:
    """The built-in command whose payload is `operation`. Raises `InvalidInput`."""
    return make_command(workspace, operation.name, msgspec.json.encode(operation), **caller)
