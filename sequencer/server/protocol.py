"""uvicorn's HTTP connection, with limits on how long a client may take and how much it may send."""

import asyncio
from math import inf
from time import monotonic
from typing import Any, cast

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

#: A client gets this long to send a whole request, or to read more of a response.
REQUEST_SECONDS = 10.0
#: Many proxies keep an idle connection for a minute, and the server must not close it first.
IDLE_SECONDS = 75
_MAX_HEAD_BYTES = 32 * 1024
_MAX_PIPELINED = 16
_TOO_LONG = "The request's headers are too long."


class _BadHead(Exception):
    """Stops the parser. Its text is sent to the client."""


class _Joining:
    """Writes a response's head and body at once, which saves a system call at both ends."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._head = b""
        self.is_closing = transport.is_closing

    def write(self, data: bytes) -> None:
        if not self._head and data.startswith(b"HTTP/1.1 200") and data.endswith(b"\r\n\r\n"):
            self._head = data
        else:
            self._transport.write(self._head + data)
            self._head = b""

    def flush(self) -> None:
        if self._head:
            self.write(b"")

    def close(self) -> None:
        self.flush()
        self._transport.close()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)


class LimitedProtocol(HttpToolsProtocol):
    #: `run_server` lowers this to stay below the process's limit of open files.
    max_connections = 10_000

    #: Since when the server has waited for the client, and when it gives up. Both are `inf` while
    #: the server works on a request.
    waiting_since = due = inf
    #: The bytes received since the last head or piece of a body. The parser sets no limit on them.
    _head_bytes = 0
    #: The head of a request that offers another protocol, written again without that offer.
    _plain_head = b""
    _stalled_since = inf

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.write = transport.write
        self._joining = _Joining(transport)
        self.transport = cast(asyncio.Transport, self._joining)
        self.wait_for_client(REQUEST_SECONDS)
        if len(self.connections) > self.max_connections:
            # Refusing the newcomer would let idle connections lock everybody else out.
            connections = cast(set[LimitedProtocol], self.connections)
            min(connections, key=lambda each: each.waiting_since).drop()

    @property
    def in_use(self) -> bool:
        return self.due == inf or self.transport.get_write_buffer_size() > 0

    def drop(self) -> None:
        self.connections.discard(self)
        self.transport.abort()

    def is_overdue(self, now: float) -> bool:
        return now > self.due or now > self._stalled_since + REQUEST_SECONDS

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        while data and len(self.pipeline) <= _MAX_PIPELINED:
            data = self._parse(data)
        if len(self.pipeline) > _MAX_PIPELINED:
            self.drop()

    def _parse(self, data: bytes) -> bytes:
        """Feed the parser, and return the bytes that it must get next.

        Java and `curl --http2` offer HTTP/2 with `Upgrade: h2c`. The parser then stops after the
        head, and never gives the body. We stay with HTTP/1.1, so a new parser gets the same request
        without the offer.
        """
        self._head_bytes += len(data)
        fault = None
        try:
            self.parser.feed_data(data)
        except HttpParserUpgrade as offer:
            head, self._plain_head, self._head_bytes = self._plain_head, b"", 0
            self.parser = HttpRequestParser(self)
            self.parser.set_dangerous_leniencies(lenient_data_after_close=True)
            return head + data[offer.args[0] :]
        except HttpParserError as error:
            refused = isinstance(error.__context__, _BadHead)
            fault = str(error.__context__) if refused else "The request is not HTTP/1.1 or 1.0."
        if (fault or self._head_bytes > _MAX_HEAD_BYTES) and not self.transport.is_closing():
            self.send_400_response(fault or _TOO_LONG)
        return b""

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self.wait_for_client(REQUEST_SECONDS)

    def on_headers_complete(self) -> None:
        self._head_bytes = 0
        # A head that comes in one read is complete before `_parse` can refuse it.
        lines = [name + b": " + value for name, value in self.headers]
        if len(self.url) + len(b"\r\n".join(lines)) > _MAX_HEAD_BYTES:
            raise _BadHead(_TOO_LONG)
        if not self.parser.should_upgrade():
            super().on_headers_complete()
            return
        if (method := self.parser.get_method()) == b"CONNECT":
            raise _BadHead("This server is no proxy.")
        first = b"%b %b HTTP/%b" % (method, self.url, self.parser.get_http_version().encode())
        kept = [line for line in lines if not line.startswith(b"upgrade:")]
        self._plain_head = b"\r\n".join([first, *kept, b"", b""])

    def on_body(self, body: bytes) -> None:
        self._head_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if self._plain_head:
            return
        super().on_message_complete()
        if not self.cycle.response_complete:
            self.begin_work()

    def on_response_complete(self) -> None:
        self._joining.flush()
        if not self.pipeline and self.due == inf:
            self.wait_for_client(IDLE_SECONDS)
        super().on_response_complete()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._stalled_since = monotonic()

    def resume_writing(self) -> None:
        super().resume_writing()
        self._stalled_since = inf

    def begin_work(self) -> None:
        self.waiting_since = self.due = inf

    def wait_for_client(self, seconds: float) -> None:
        self.waiting_since = monotonic()
        self.due = self.waiting_since + seconds


async def drop_overdue(connections: set[LimitedProtocol]) -> None:
    """Drop the connections of clients that are too slow. One timer costs far less than one each."""
    while True:
        await asyncio.sleep(REQUEST_SECONDS / 10)
        now = monotonic()
        for connection in [each for each in connections if each.is_overdue(now)]:
            connection.drop()
