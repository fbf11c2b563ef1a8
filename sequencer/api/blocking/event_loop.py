"""The event loop of a blocking connection, and the way in which callers wake it."""

import asyncio
import os
import selectors
import socket
from collections.abc import AsyncGenerator
from contextlib import suppress
from typing import Any

from storage_adapters.clocks import monotonic
from storage_adapters.threads import DaemonExecutor

_MAX_THREADS = 8
#: Unlike epoll, poll keeps nothing in the kernel that a forked child would share.
Selector: Any = getattr(selectors, "PollSelector", selectors.SelectSelector)


class EventLoop(asyncio.SelectorEventLoop):
    def __init__(self, selector: selectors.BaseSelector) -> None:
        super().__init__(selector)
        #: What other threads are doing for the loop.
        self.jobs: set[asyncio.Future[Any]] = set()
        self._pid = os.getpid()
        self._executor = DaemonExecutor(_MAX_THREADS, "sequencer-job")

    def time(self) -> float:
        return monotonic()

    def run_in_executor(self, executor: Any, func: Any, *args: Any) -> Any:  # type: ignore[override]
        job = super().run_in_executor(executor or self._executor, func, *args)
        self.jobs.add(job)
        job.add_done_callback(self.jobs.discard)
        return job

    def close(self) -> None:
        super().close()
        self._executor.shutdown(wait=False, cancel_futures=True)

    def _asyncgen_finalizer_hook(self, generator: AsyncGenerator[Any, Any]) -> None:
        # A forked child does not run this loop, so it cannot close a generator that it inherited.
        if os.getpid() == self._pid:
            super()._asyncgen_finalizer_hook(generator)  # type: ignore[misc]


class Bell:
    """A socket that becomes readable when any thread rings.

    `call_soon_threadsafe` cannot serve a caller, because it ignores every `OSError`. It would
    swallow the `TimeoutError` that a signal handler raises at that moment.
    """

    _ends: tuple[socket.socket, ...] = ()

    def __init__(self) -> None:
        self._ends = self.receiver, self._sender = socket.socketpair()
        for end in self._ends:
            end.setblocking(False)

    def __del__(self) -> None:
        # The sockets stay open until no thread holds the bell, since one may be ringing it.
        for end in self._ends:
            end.close()

    def ring(self) -> None:
        with suppress(BlockingIOError):  # The socket is full of earlier rings.
            self._sender.send(b"\0")

    def clear(self) -> None:
        with suppress(BlockingIOError):
            self.receiver.recv(4096)
