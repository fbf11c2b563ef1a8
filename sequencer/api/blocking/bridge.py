"""Runs calls in a connection's thread, and starts a new one in each forked child."""

import asyncio
import os
import sys
import threading
import weakref
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import Any, TypeVar

from sequencer.api.blocking.connection_thread import ConnectionThread
from sequencer.api.blocking.twins import Runner
from sequencer.api.paths import anchored, working_folder
from sequencer.errors import Closed, UsageError

T = TypeVar("T")
#: Given the two URLs, and whether they have been opened before, a connection to enter.
Opener = Callable[[str, str | None, bool], AbstractAsyncContextManager[Any]]


class Bridge(Runner):
    def __init__(self, log: str, store: str | None, opener: Opener) -> None:
        self._log = log
        self._store = store
        self._opener = opener
        self._folder = working_folder()
        self._thread: ConnectionThread | None = None
        self._opened_before = self._closed = False
        # Each process has its own lock, since a child can inherit one that is held. The locks are
        # reentrant because a signal handler may make a call.
        self._locks: dict[int, threading.RLock] = {}

    def open(self) -> None:
        if self._thread is None:
            self._folder = working_folder()
        self.call(lambda connection: asyncio.sleep(0))

    def call(self, start: Callable[[Any], Awaitable[T]]) -> T:
        thread = self._thread
        if thread is None or thread.pid != os.getpid() or thread.stopping:
            thread = self._renew()
        return thread.call(start)

    def close(self) -> None:
        if sys.is_finalizing():
            return  # Python has stopped the connection's thread.
        if self._thread and self._thread.pid == os.getpid():
            self._thread.refuse_own_code()
        with self._lock():
            self._closed = True
        if self._thread and self._thread.pid == os.getpid():
            self._thread.close()

    def _lock(self) -> threading.RLock:
        return self._locks.setdefault(os.getpid(), threading.RLock())

    def _renew(self) -> ConnectionThread:
        with self._lock():
            if self._closed or sys.is_finalizing():
                raise Closed("the connection is closed")
            old = self._thread
            if old and old.pid == os.getpid() and not old.stopping:
                return old  # Another caller has renewed the thread meanwhile.
            if old and old.connection is not None:
                self._opened_before = True
                if old.in_memory:
                    raise UsageError(
                        "a memory:// log ends with a fork or an interrupt, and a new one would "
                        "repeat its numbers: use sqlite:///numbers.db"
                    )
            log, store = self._anchor(self._log), self._store and self._anchor(self._store)
            connect = partial(self._opener, log, store, self._opened_before)
            thread = ConnectionThread(connect, in_memory=log == "memory://")
            weakref.finalize(self, thread.stop).atexit = False
            if self._thread is not old:
                # A signal handler has made a call meanwhile. Its thread must stay, because a second
                # memory:// log would repeat the handler's number.
                thread.stop()
                return self._renew()
            self._thread = thread
            return thread

    def _anchor(self, url: str) -> str:
        """A daemon changes its folder. A relative path must not lead it to another file."""
        return url if self._folder == working_folder() else anchored(url, self._folder)
