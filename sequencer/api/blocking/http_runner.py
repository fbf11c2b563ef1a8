"""Runs calls to a server in the caller's thread, with a new connection in each forked child."""

import os
import weakref
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, TypeVar

from sequencer.api.blocking.twins import Runner
from sequencer.api.blocking.wire import BlockingTransport, BlockingWire, complete
from sequencer.api.connection import Connection
from sequencer.api.transports.http.addresses import Keeper
from sequencer.app.app import App
from sequencer.errors import Closed

T = TypeVar("T")


class HttpRunner(Runner):
    def __init__(self, server: str | Keeper, app: App | None, settings: Mapping[str, Any]) -> None:
        self._server = server
        self._app = app
        self._settings = settings
        # Each process has its own connection. A child that wrote to its parent's sockets could get
        # its parent's numbers.
        self._opened: dict[int, tuple[Connection, BlockingWire]] = {}
        self._closed = False

    def open(self) -> None:
        self._connection()

    def call(self, start: Callable[[Any], Awaitable[T]]) -> T:
        return complete(start(self._connection()))

    def close(self) -> None:
        self._closed = True
        for connection, _ in list(self._opened.values()):
            complete(connection.close())

    def _connection(self) -> Connection:
        if self._closed:
            raise Closed("the connection is closed")
        return (self._opened.get(os.getpid()) or self._connect())[0]

    def _connect(self) -> tuple[Connection, BlockingWire]:
        pid, wire = os.getpid(), BlockingWire()
        for parent in self._opened.keys() - {pid}:
            if inherited := self._opened.pop(parent, None):
                inherited[1].close_idle()
        transport = BlockingTransport(self._server, self._settings, wire)
        complete(transport.open(self._app))
        connection = Connection(transport)
        # The cached property is filled now, or two threads could each make their own `Documents`.
        connection.documents  # noqa: B018
        opened = self._opened.setdefault(pid, (connection, wire))
        if opened[1] is wire:
            weakref.finalize(self, wire.close_idle)
        else:
            wire.close_idle()  # Another thread has connected meanwhile.
        return opened
