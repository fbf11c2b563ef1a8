"""Drives an async connection for blocking callers, and makes a new one in each forked child."""

import asyncio
import atexit
import os
import sys
import threading
import weakref
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from functools import partial
from typing import Any, TypeVar

from sequencer.api.blocking.shared_loop import SharedLoop
from sequencer.api.blocking.twins import Driver
from sequencer.errors import Closed, UsageError
from storage_adapters.loggers import logger

T = TypeVar("T")
#: Given the two URLs, and whether they have been opened before, a connection to enter.
Opener = Callable[[str, str | None, bool], AbstractAsyncContextManager[Any]]

_SQLITE = "sqlite:///"


class _Session:
    """A connection and its event loop, in the one process that may touch them."""

    def __init__(
        self, connect: Callable[[], AbstractAsyncContextManager[Any]], in_memory: bool
    ) -> None:
        self.pid = os.getpid()
        self.in_memory = in_memory
        self.connection: Any = None
        self._connect = connect
        self._stack = AsyncExitStack()
        self._opening: asyncio.Task[None] | None = None
        self.loop = SharedLoop(self._close)
        _sessions.add(self)

    async def run(self, start: Callable[[Any], Awaitable[T]]) -> T:
        if self.connection is None:
            if self._opening is None or self._opening.done():
                self._opening = asyncio.create_task(self._open())
            await asyncio.shield(self._opening)
        return await start(self.connection)

    async def _open(self) -> None:
        self.connection = await self._stack.enter_async_context(self._connect())

    async def _close(self) -> None:
        try:
            if self._opening and self._opening.cancel():
                await asyncio.wait([self._opening])
            await self._stack.aclose()
        finally:
            _sessions.discard(self)

    def stop(self) -> None:
        if self.pid == os.getpid():
            self.loop.stop()


class Bridge(Driver):
    def __init__(self, log: str, store: str | None, opener: Opener) -> None:
        self._log = log
        self._store = store
        self._opener = opener
        self._folder = _working_folder()
        self._session: _Session | None = None
        self._opened_before = self._closed = False
        # By process ID, since a child can inherit a lock that is held. They are reentrant because
        # a signal handler may make a call.
        self._locks: dict[int, threading.RLock] = {}

    def open(self) -> None:
        if self._session is None:
            self._folder = _working_folder()
        self.call(lambda connection: asyncio.sleep(0))

    def call(self, start: Callable[[Any], Awaitable[T]], runs_handler: bool = False) -> T:
        session = self._session
        if session is None or session.pid != os.getpid() or session.loop.stopping:
            session = self._renew()
        return session.loop.call(partial(session.run, start), runs_handler)

    def close(self) -> None:
        if sys.is_finalizing():
            return  # Python has stopped the background thread.
        if self._session and self._session.pid == os.getpid():
            self._session.loop.refuse_own_code()
        with self._lock():
            self._closed = True
        if self._session and self._session.pid == os.getpid():
            self._session.loop.close()

    def _lock(self) -> threading.RLock:
        return self._locks.setdefault(os.getpid(), threading.RLock())

    def _renew(self) -> _Session:
        with self._lock():
            if self._closed or sys.is_finalizing():
                raise Closed("the connection is closed")
            old = self._session
            if old and old.pid == os.getpid() and not old.loop.stopping:
                return old  # Another thread was first.
            if old and old.connection is not None:
                self._opened_before = True
                if old.in_memory:
                    raise UsageError(
                        "a memory:// log ends with a fork or an interrupt, and a new one would "
                        "repeat its numbers: use sqlite:///numbers.db"
                    )
            log, store = self._anchor(self._log), self._store and self._anchor(self._store)
            connect = partial(self._opener, log, store, self._opened_before)
            session = _Session(connect, in_memory=log == "memory://")
            weakref.finalize(self, session.stop).atexit = False
            self._session = session
            return session

    def _anchor(self, url: str) -> str:
        """A daemon changes its folder. A relative path must not lead it to another file."""
        if not (isinstance(url, str) and url.startswith(_SQLITE)):
            return url
        if self._folder in (None, _working_folder()):
            return url
        path = os.path.expanduser(url.removeprefix(_SQLITE))
        return _SQLITE + os.path.join(self._folder or "", path)


def _working_folder() -> str | None:
    with suppress(OSError):
        return os.getcwd()
    return None


# Strong references: in a child, a finalizer of the parent's session would use the parent's sockets
# and release its locks.
_sessions: set[_Session] = set()


@atexit.register
def _close_at_exit() -> None:
    """Flush what is still open. A call from a later exit handler connects anew."""
    for session in _sessions.copy():
        if session.pid != os.getpid():
            import ctypes

            ctypes.pythonapi.Py_IncRef(ctypes.py_object(session))  # Not even the exit may free it.
        elif not session.in_memory:
            try:
                session.loop.close()
            except Exception as error:
                logger.warning("a connection could not be closed at exit: %s", error)
