"""A quick way for a client that sends the same request head again and again.

The parser, ASGI and the checks of a request cost about as much as its command. But once a head has
passed them on a connection, another with the very same bytes would pass too. So a request that
differs only in its last header, Content-Length, and that comes in one piece, goes straight to the
commands. Anything else takes the usual way.
"""

import re
from http import HTTPStatus
from math import inf
from typing import Any, cast

from sequencer.protocol.messages import MAX_BODY_BYTES
from sequencer.server.protocol import IDLE_SECONDS, LimitedProtocol
from sequencer.server.responses import Response

#: When a request passes the checks, the application puts a function into its scope under this key.
#: That function runs later requests with the same head.
SHORTCUT = "sequencer.shortcut"

_FIRST = re.compile(rb"(POST (?:[^\r\n]+\r\n)+?content-length: )(\d{1,7})\r\n\r\n", re.IGNORECASE)
_LENGTH = re.compile(rb"(\d{1,7})\r\n\r\n")
_HEADS = {
    status.value: b"HTTP/1.1 %d %b\r\ncontent-type: application/json\r\n"
    % (status, status.phrase.encode())
    for status in HTTPStatus
}


class ShortcutProtocol(LimitedProtocol):
    #: The last request's head without the value of Content-Length, if it came in one piece.
    _head: bytes | None = None
    _in_message = _answering = _closing = False
    #: The bytes that arrived while a request was being answered through the shortcut.
    _held = b""

    def data_received(self, data: bytes) -> None:
        if self._answering:
            self._held += data
            self.flow.pause_reading()
            return
        at_rest = not self._in_message and self.due != inf and not self.pipeline
        head = self._head
        if (
            at_rest
            and head
            and data.startswith(head)
            and (length := _LENGTH.match(data, len(head)))
            and len(data) - length.end() == int(length[1]) <= MAX_BODY_BYTES
            and (run := cast(dict[str, Any], self.scope).get(SHORTCUT))
            and not self.flow.write_paused
        ):
            self._answering = True
            self.begin_work()
            run(data[length.end() :], self._respond)
            return
        first = _FIRST.match(data) if at_rest else None
        self._head = first[1] if first and len(data) - first.end() == int(first[2]) else None
        super().data_received(data)

    def on_message_begin(self) -> None:
        self._in_message = True
        super().on_message_begin()

    def on_message_complete(self) -> None:
        self._in_message = False
        super().on_message_complete()

    def shutdown(self) -> None:
        self._closing = True
        if not self._answering:
            super().shutdown()

    def _respond(self, response: Response) -> None:
        self._answering = False
        if self.transport.is_closing():
            return
        head, body = _HEADS[response.status], cast(bytes, response.body)
        for header in response.headers:
            head += b"%b: %b\r\n" % header
        if self._closing:
            head += b"connection: close\r\n"
        self.write(b"%bcontent-length: %d\r\n\r\n%b" % (head, len(body), body))
        self.wait_for_client(IDLE_SECONDS)
        if self._closing:
            self.transport.close()
        elif held := self._held:
            self._held = b""
            self.flow.resume_reading()
            self.data_received(held)
