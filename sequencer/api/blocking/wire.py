"""A transport to a server that needs no event loop, and no thread of its own.

It runs the same coroutines as `connect`. Their socket calls block instead of waiting for a loop, so
each coroutine runs to its end in one step, in the caller's thread.
"""

import signal
import socket
import ssl
import threading
import time
import traceback
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import TypeVar, cast

from sequencer.api.blocking import greenlets
from sequencer.api.transports.http.addresses import Address, Keeper
from sequencer.api.transports.http.transport import HttpTransport
from sequencer.api.transports.http.wire import (
    MAX_IDLE_SECONDS,
    WATCH_SECONDS,
    HungUp,
    Lost,
    Response,
    Wire,
    connect_failure,
    is_readable,
)
from sequencer.errors import UsageError
from storage_adapters.clocks import monotonic

T = TypeVar("T")

_READ_BYTES = 65536


def complete(work: Awaitable[T]) -> T:
    steps = work.__await__()
    try:
        next(steps)
    except StopIteration as end:
        return cast(T, end.value)
    steps.close()
    raise UsageError("this call needs an event loop: use `connect`")


class BlockingWire(Wire):
    """A call takes a socket for itself, so threads, greenlets and signal handlers need no lock."""

    def __init__(self) -> None:
        self._idle: dict[object, deque[tuple[socket.socket, float]]] = {}
        self._green = greenlets.patched()
        self._closed = False

    async def exchange(self, address: Address, request: bytes, seconds: float) -> tuple[int, bytes]:
        # gevent ties a socket to the real thread that made it.
        key = (address, threading.get_native_id()) if self._green else address
        idle = self._idle.get(key) or self._idle.setdefault(key, deque())
        link = _take(idle) or _connect(address, seconds)
        now = monotonic()
        due = now + seconds
        response, reusable = Response(), False
        try:
            if link.gettimeout() != seconds:
                link.settimeout(seconds)
            sent_whole = _send(link, request)
            if isinstance(address.place, Keeper):
                _watch(address.place, link, due)
            while not response.feed(link.recv(_READ_BYTES)):
                link.settimeout(max(due - monotonic(), 1e-6))
            reusable = response.reusable and sent_whole
        except (OSError, Lost) as error:
            if _comes_from_a_signal_handler(error):
                raise
            # Whatever has cut this connection off has probably cut off the idle ones too.
            _close_all(idle)
            if isinstance(error, Lost):
                raise
            if isinstance(error, ConnectionError | ssl.SSLEOFError):
                raise HungUp(f"closed the connection: {error}") from None
            raise Lost(f"gave no answer: {error}") from None
        finally:
            # After an exception the answer may still come, and a later call must not read it.
            if reusable and not self._closed:
                idle.append((link, now))
            else:
                link.close()
        return response.status, response.body

    async def pause(self, seconds: float) -> None:
        time.sleep(seconds)

    async def close(self) -> None:
        self._closed = True
        self.close_idle()

    def close_idle(self) -> None:
        """Sends nothing, so a forked child can drop its copies of the parent's sockets."""
        for idle in list(self._idle.values()):
            _close_all(idle)


def _close_all(idle: deque[tuple[socket.socket, float]]) -> None:
    with suppress(IndexError):
        while True:
            idle.pop()[0].close()


def _send(link: socket.socket, request: bytes) -> bool:
    """Whether all was sent. A proxy may hang up on a large request, after it has answered 413."""
    try:
        link.sendall(request)
    except (ConnectionError, ssl.SSLEOFError) as error:
        if _comes_from_a_signal_handler(error):
            raise
        return False
    return True


def _watch(keeper: Keeper, link: socket.socket, due: float) -> None:
    """Wait for the response to begin."""
    while not is_readable(link.fileno(), WATCH_SECONDS):
        if monotonic() > due:
            raise Lost("gave no answer in time")
        keeper.end_if_frozen()


def _take(idle: deque[tuple[socket.socket, float]]) -> socket.socket | None:
    while True:
        try:
            link, used = idle.pop()
        except IndexError:
            return None
        if monotonic() < used + MAX_IDLE_SECONDS and not is_readable(link.fileno()):
            return link
        link.close()


def _connect(address: Address, seconds: float) -> socket.socket:
    link = None
    try:
        if isinstance(place := address.place, Keeper):
            place = place.find(seconds)
        if isinstance(place, str):
            link = socket.socket(socket.AF_UNIX)
            link.settimeout(seconds)
            link.connect(place)
            return link
        link = socket.create_connection(place, seconds)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if address.tls:
            return address.tls.wrap_socket(link, server_hostname=place[0])
        return link
    except (OSError, UnicodeError) as error:
        if link:
            link.close()
        if _comes_from_a_signal_handler(error):
            raise
        raise connect_failure(address, error) from None


def _comes_from_a_signal_handler(error: Exception) -> bool:
    """A time limit often raises `TimeoutError`, which must not pass for the socket's own."""
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    codes = {getattr(handler, "__code__", None) for handler in handlers}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))


class BlockingTransport(HttpTransport):
    has_loop = False

    @asynccontextmanager
    async def repeating(
        self, seconds: float, work: Callable[[], Awaitable[bool]]
    ) -> AsyncIterator[None]:
        ended = threading.Event()

        def repeat() -> None:
            while not ended.wait(seconds) and complete(work()):
                pass

        threading.Thread(target=repeat, name="sequencer-renew", daemon=True).start()
        try:
            yield
        finally:
            ended.set()
