"""`connect`: the command processor, embedded in this process or in a server."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator
from contextlib import aclosing
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, Unpack

from projections.numbers import MAX_NUMBER
from sequencer.api.commands import Commands
from sequencer.api.settings import ConnectOptions, ConnectSettings
from sequencer.api.shared_writer.hint import TurnWaits
from sequencer.api.shared_writer.keeper import SharedWriter, wants_shared_writer
from sequencer.api.transports.base import ConnectionTransport
from sequencer.api.transports.embedded import open_embedded
from sequencer.api.transports.http.async_wire import AsyncWire
from sequencer.api.transports.http.transport import HttpTransport
from sequencer.app.app import App
from sequencer.engine.following.logged_event import LoggedEvent, logged_event
from sequencer.errors import UsageError
from sequencer.inputs import Identifier, check_identifier, check_integer
from storage_adapters.ports import Access
from storage_adapters.urls import names_server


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

    if not TYPE_CHECKING:  # If a type checker saw these methods, it would accept the misuse.

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(f"{name!r} needs an open connection: {_HOW_TO_CONNECT}")

        def __enter__(self) -> NoReturn:
            raise TypeError(f"a plain `with` cannot connect: {_HOW_TO_CONNECT}")

        __exit__ = None

    async def _open_until_the_loop_ends(self) -> Connection:
        connection = await self._start()
        closed = asyncio.Event()
        connection._resources.callback(closed.set)

        async def close_if_cancelled() -> None:
            """`asyncio.run` cancels every task at its end, and so closes the connection."""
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


# An event loop holds its tasks only weakly, so this set keeps the closers alive.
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

    With `shared_writer=True`, they run in one background process, which this user's processes on
    this machine share. It is started when it is needed, and ends when it is idle.

    Raises `InvalidInput` for a bad URL or setting, `LogNotFound` for a missing log with
    `create=False`, `LogMismatch` for another log's store, and `Unavailable` if a server is down.

    With a server, `app` and `name` are only checked against the server's, and even a call that
    changes nothing logs an event, to keep its key.
    """
    return open_connection(Access.CREATE, log, store, app=app, **settings)


def open_connection(
    access: Access, /, log: str, store: str | None = None, *, app: App | None = None, **given: Any
) -> Connecting:
    return Connecting(partial(_open, access, log, store, app, given))


async def _open(
    access: Access, log: str, store: str | None, app: App | None, given: dict[str, Any]
) -> Connection:
    settings = ConnectSettings.parse(given)
    server: str | SharedWriter = log
    # A connection that only reads must change nothing, so it starts no writer.
    if access is not Access.READ and wants_shared_writer(log, store, given):
        server = SharedWriter(log, store, app, given)
    elif not names_server(log):
        on_turn_wait = None if settings.shared_writer else TurnWaits().note
        return Connection(await open_embedded(access, log, store, app, settings, on_turn_wait))
    transport = HttpTransport(server, given, AsyncWire(settings.max_queued_commands))
    await transport.open(app)
    return Connection(transport)
