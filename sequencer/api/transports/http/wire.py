"""A minimal HTTP client. `http.client` takes more CPU for a request than the server does."""

import re
import select
import ssl
from abc import ABC, abstractmethod

from sequencer.api.transports.http.addresses import Address
from sequencer.errors import AccessDenied

#: A connection that was idle for longer is not reused: the server or a router may have dropped it.
MAX_IDLE_SECONDS = 30.0
#: While a request to a kept server is unanswered, its keeper looks this often whether it is frozen.
WATCH_SECONDS = 1.0
#: The settings allow years, but `poll` refuses to wait for more than 24 days.
MAX_WAIT_SECONDS = 86_400.0
_MAX_RESPONSE_BYTES = 256 * 1024 * 1024
_MAX_HEAD_BYTES = 64 * 1024
_STATUSES_WITHOUT_BODY = (204, 304)

_STATUS = re.compile(rb"http/1\.[01] ([1-5]\d\d)")
_LENGTH = re.compile(rb"\r\ncontent-length:[ \t]*(\d{1,12})")
_CHUNKED = re.compile(rb"\r\ntransfer-encoding:[^\r]*chunked")
_CLOSE = re.compile(rb"^http/1\.0|\r\nconnection:[^\r]*close")
_CHUNK = re.compile(rb"([0-9A-Fa-f]{1,8})[^\r]*\r\n")


class NotSent(Exception):
    """The request has not left, so it had no effect."""


class Lost(Exception):
    """The request may have arrived, but no response has."""


class HungUp(Lost):
    """The other end closed the connection, as a server does when it ends."""


class CannotStart(Exception):
    """A keeper's server cannot serve. The one argument is the `SequencerError` that says why."""


def connect_failure(address: Address, error: Exception) -> Exception:
    if isinstance(error, ssl.SSLCertVerificationError):  # Trying again would not help.
        return AccessDenied(
            f"{address.url} is not trusted ({error.verify_message}); see `tls_ca_file`"
        )
    return NotSent(f"cannot be reached: {str(error) or 'timed out'}")


def is_readable(descriptor: int, wait_seconds: float = 0) -> bool:
    """Whether a socket has data, or has ended. An idle connection that is readable is unusable."""
    if not hasattr(select, "poll"):  # Windows lacks it. Elsewhere `select` fails above 1,023.
        return bool(select.select([descriptor], [], [], wait_seconds)[0])
    poll = select.poll()
    poll.register(descriptor, select.POLLIN)
    return bool(poll.poll(wait_seconds * 1000))


class Response:
    """Parses what a server or a proxy sends, as it comes."""

    status = 0
    body = b""
    #: Whether the connection can take another request.
    reusable = False
    _length: int | None = None
    _chunks: list[bytearray] | None = None

    def __init__(self) -> None:
        self._data = bytearray()
        self._size_bytes = 0

    def feed(self, data: bytes) -> bool:
        """Whether the response is now whole. Empty `data` means that the connection has ended."""
        self._data += data
        self._size_bytes += len(data)
        if self._size_bytes > (_MAX_RESPONSE_BYTES if self.status else _MAX_HEAD_BYTES + len(data)):
            raise Lost("sent too long a response")
        if (self.status or self._read_head()) and self._read_body(ended=not data):
            return True
        if not data:
            raise HungUp("closed the connection")
        return False

    def _read_head(self) -> bool:
        while (end := self._data.find(b"\r\n\r\n")) >= 0:
            head = bytes(self._data[:end]).lower()
            del self._data[: end + 4]
            if not (found := _STATUS.match(head)):
                raise Lost("does not speak HTTP")
            if (status := int(found[1])) < 200:
                continue
            self.status = status
            self.reusable = not _CLOSE.search(head)
            if status in _STATUSES_WITHOUT_BODY:
                self._length = 0
            elif b"chunked" in head and _CHUNKED.search(head):
                self._chunks = []
            elif length := _LENGTH.search(head):
                self._length = int(length[1])
            return True
        return False

    def _read_body(self, ended: bool) -> bool:
        data = self._data
        if self._chunks is not None:
            return self._read_chunks(self._chunks)
        whole = ended if self._length is None else len(data) >= self._length
        if not whole:
            return False
        self.body = bytes(data[: self._length])
        self.reusable = self.reusable and len(data) == self._length
        return True

    def _read_chunks(self, chunks: list[bytearray]) -> bool:
        data = self._data
        while found := _CHUNK.match(data):
            start, size = found.end(), int(found[1], 16)
            if len(data) < start + size + 2:
                return False
            if not size:
                self.body = b"".join(chunks)
                self.reusable = self.reusable and len(data) == start + 2
                return True
            chunks.append(data[start : start + size])
            del data[: start + size + 2]
        return False


class Wire(ABC):
    """Keeps connections open between requests. Its calls raise `NotSent` and `Lost`."""

    #: How many partitions the server has. It is set once the server has described itself.
    partitions = 1

    @abstractmethod
    async def exchange(self, address: Address, request: bytes, seconds: float) -> tuple[int, bytes]:
        """Send a request, and return the status and the body of its response."""

    async def post(
        self, address: Address, message: bytes, seconds: float, workspace: str | None
    ) -> tuple[int, bytes]:
        """Send a command, as `exchange` does. Given its `workspace`, it may travel in a batch."""
        return await self.exchange(address, address.post(message), seconds)

    @abstractmethod
    async def pause(self, seconds: float) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...
