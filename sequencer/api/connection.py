"""`connect`: the command processor, embedded in this process or in a server."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator
from contextlib import AsyncExitStack, aclosing
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, Unpack

import msgspec

from projections.numbers import MAX_NUMBER
from sequencer.api.commands import Commands
from sequencer.api.transports.base import ConnectionTransport
from sequencer.api.transports.http.async_wire import AsyncWire
from sequencer.api.transports.http.transport import HttpTransport
from sequencer.app.app import App, registry_of
from sequencer.app.handlers import RunHandler
from sequencer.app.registry import Registry
from sequencer.documents.issuing import IssueNumber, NextSequence
from sequencer.documents.reclaiming import FirstReclaim, reclaim, reclaim_periodically
from sequencer.documents.reservations import ReserveNumber
from sequencer.documents.results import Reclaimed
from sequencer.engine.chain import read_events
from sequencer.engine.following.follower import BatchQuery, BatchReply
from sequencer.engine.following.logged_event import LoggedEvent, logged_event
from sequencer.errors import UsageError
from sequencer.inputs import Identifier, check_identifier, check_integer
from sequencer.processor.command import Answer, Command
from sequencer.processor.operations import Operation
from sequencer.processor.processor import Processor
from sequencer.processor.settings import ConnectOptions, Settings
from sequencer.processor.wlog import read_wlog
from sequencer.protocol.messages import RECLAIM
from sequencer.recovery.deployment import Deployment
from sequencer.recovery.verify import verifying
from sequencer.tasks import stop
from storage_adapters.events.event import Entry, Event
from storage_adapters.ports import Access
from storage_adapters.urls import names_server, open_storage

_MAY_TAKE_A_DOCUMENT_NUMBER = frozenset({IssueNumber, NextSequence, ReserveNumber, RunHandler})


class EmbeddedTransport(ConnectionTransport):
    def __init__(
        self, processor: Processor, registry: Registry, first_reclaim: FirstReclaim | None = None
    ) -> None:
        self.processor = processor
        self.registry = registry
        self._first_reclaim = first_reclaim
        self.resources = AsyncExitStack()

    def send(self, command: Command, operation: Operation | None) -> Awaitable[Answer]:
        if command.name == RECLAIM:
            return self._reclaim_partition_of(command.workspace)
        operation = operation or self.registry.operation_for(command)
        first = self._first_reclaim
        if first and type(operation) in _MAY_TAKE_A_DOCUMENT_NUMBER and first.is_due(command):
            return first.submit_after(command, operation)
        return self.processor.submit(command, operation)

    async def events(self, workspace: str | None, *, strict: bool) -> AsyncGenerator[Event, None]:
        if workspace is not None:
            async with aclosing(read_wlog(self.processor, workspace, strict=strict)) as wlog:
                async for _, event in wlog:
                    yield event
            return
        log = self.processor.log
        for partition in range(log.partitions):
            async with aclosing(read_events(log, partition, strict=strict)) as events:
                async for event in events:
                    yield event

    async def wlog(
        self, workspace: str, first: int, last: int | None
    ) -> AsyncGenerator[tuple[int, Entry], None]:
        partition = self.processor.partition_of(workspace)
        async with aclosing(read_wlog(self.processor, workspace, first, last)) as events:
            async for entry, _ in events:
                yield partition, entry

    async def read_batch(self, query: BatchQuery) -> BatchReply:
        self.processor.require_usable()
        return await self.processor.feed.read(query, patient=True)

    async def reclaim(self) -> Reclaimed:
        return await reclaim(self.processor, range(self.processor.log.partitions))

    async def _reclaim_partition_of(self, workspace: str) -> Answer:
        tally = await reclaim(self.processor, [self.processor.partition_of(workspace)])
        return Answer(msgspec.json.encode(tally))


class Connection(Commands):
    """What `connect` gives. Reads see everything acknowledged before, by any process.

    It belongs to the event loop that opened it, and raises `UsageError` on another. Any call can
    raise `InvalidInput`, `Busy` or `Closed`, which use no number. One that writes can also raise
    `OutcomeUnknown`: repeat it with the same idempotency key.
    """

    def __init__(self, transport: ConnectionTransport) -> None:
        super().__init__(transport)
        self._wlog = transport.wlog
        self._resources = transport.resources

    async def close(self) -> None:
        """Give waiting commands a second to finish, flush, and disconnect. It may be repeated."""
        await self._resources.aclose()

    async def read_wlog(
        self, workspace: Identifier, first: int = 1, last: int | None = None
    ) -> AsyncGenerator[LoggedEvent, None]:
        """Yield a workspace's events in order, from WLog offset `first` up to and including `last`.

        Raises `LogDamaged` if one of them is lost or altered.
        """
        workspace = check_identifier("workspace", workspace)
        first = check_integer("first offset", first, 1, MAX_NUMBER)
        last = None if last is None else check_integer("last offset", last, 0, MAX_NUMBER)
        async with aclosing(self._wlog(workspace, first, last)) as entries:
            async for partition, entry in entries:
                yield logged_event(partition, entry)


_HOW_TO_CONNECT = "use `await connect(...)` or `async with`, or else `connect_blocking`"


class Connecting:
    """What `connect` returns: await it, or enter it with `async with`, to get the `Connection`.

    That is where the errors of `connect` are raised. Entering it twice raises `UsageError`.
    """

    def __init__(self, start: Callable[[], Awaitable[Connection]]) -> None:
        self._start = start
        self._entered: Connection | None = None

    def __await__(self) -> Generator[Any, None, Connection]:
        return self._open_until_the_loop_ends().__await__()

    async def __aenter__(self) -> Connection:
        if self._entered:
            raise UsageError("this was entered before: call `connect` again")
        self._entered = await self._start()
        return self._entered

    async def __aexit__(self, *_: object) -> None:
        if self._entered:
            await self._entered.close()

    if not TYPE_CHECKING:  # A type checker should go on refusing these.

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(f"{name!r} needs an open connection: {_HOW_TO_CONNECT}")

        def __enter__(self) -> NoReturn:
            raise TypeError(f"a plain `with` cannot connect: {_HOW_TO_CONNECT}")

        __exit__ = None

    async def _open_until_the_loop_ends(self) -> Connection:
        connection = await self._start()
        closed = asyncio.Event()
        connection._resources.callback(closed.set)

        async def close_if_cancelled() -> None:  # As `asyncio.run` does to every task at its end.
            try:
                await closed.wait()
            except asyncio.CancelledError:
                if not closed.is_set():
                    await connection.close()
                raise

        closer = asyncio.create_task(close_if_cancelled(), name="sequencer-closer")
        _closers.add(closer)
        closer.add_done_callback(_closers.discard)
        await asyncio.sleep(0)  # A task that has not begun would not see its cancellation.
        return connection


# An event loop holds its tasks only weakly.
_closers: set[asyncio.Task[None]] = set()


def connect(
    log: str,
    store: str | None = None,
    *,
    app: App | None = None,
    **settings: Unpack[ConnectOptions],
) -> Connecting:
    """Open the log and the store at these URLs, and give a `Connection`.

    `seq = await connect("sqlite:///a.db")` stays open until `await seq.close()` or the end of
    `asyncio.run`. `async with connect(...) as seq` closes it after the block.

    Without `store`, a SQL log keeps its store in the same database. The settings, such as `name`,
    `partitions`, `trust_level`, `cache_size` and `create`, are listed in docs/settings.md.

    With the URL of a `sequencer serve`, such as `http://host:7400`, the commands run there, with
    the server's store and App. A wrong `token` raises `AccessDenied`.

    Raises `InvalidInput` for a bad URL or setting, `LogNotFound` for a missing log with
    `create=False`, `LogMismatch` for another log's store, and `Unavailable` if a server is down.
    """
    return open_connection(Access.CREATE, log, store, app=app, **settings)


def open_connection(
    access: Access, /, log: str, store: str | None = None, *, app: App | None = None, **given: Any
) -> Connecting:
    return Connecting(partial(_open, access, log, store, app, given))


async def _open(
    access: Access, log: str, store: str | None, app: App | None, given: dict[str, Any]
) -> Connection:
    settings = Settings.parse(given)
    if not names_server(log):
        return Connection(await open_embedded(access, log, store, app, settings))
    transport = HttpTransport(log, given, AsyncWire(settings.max_queued_commands))
    await transport.open(app)
    return Connection(transport)


async def open_embedded(
    access: Access, log: str, store: str | None, app: App | None, settings: Settings
) -> EmbeddedTransport:
    registry = registry_of(app)
    environment = registry.environment(settings, read_only=access is Access.READ)
    async with AsyncExitStack() as stack:
        storage = open_storage(log, store, settings.options(access))
        processor = Processor(*await stack.enter_async_context(storage), environment)
        stack.push_async_callback(processor.close)
        first_reclaim = None
        if settings.reclaim_interval_seconds and not environment.read_only:
            first_reclaim = FirstReclaim(processor)
            stack.push_async_callback(first_reclaim.close)
            reclaiming = reclaim_periodically(processor, lambda: range(processor.log.partitions))
            stack.push_async_callback(stop, asyncio.create_task(reclaiming))
        deployment = Deployment(processor.log, processor.store, settings)
        await stack.enter_async_context(
            verifying(deployment, lambda: range(deployment.log.partitions))
        )
        transport = EmbeddedTransport(processor, registry, first_reclaim)
        transport.resources = stack.pop_all()
        return transport
