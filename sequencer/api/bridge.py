"""Calls async code from any thread, on an event loop that runs in a thread of its own."""

import asyncio
import os
import sys
import threading
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import AbstractAsyncContextManager, AbstractContextManager, contextmanager, suppress
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from sequencer.errors import Closed, UsageError

T = TypeVar("T")
P = ParamSpec("P")


class Bridge:
    def __init__(self) -> None:
        self._pid = os.getpid()
        # A signal handler or a finalizer may make a call while its thread holds the lock.
        self._lock = threading.RLock()
        self._closed = False
        started: Future[None] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(started)), name="sequencer-loop", daemon=True
        )
        self._thread.start()
        started.result()

    async def _serve(self, started: Future[None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._stop = asyncio.Event()
        started.set_result(None)
        await self._stop.wait()

    @property
    def inherited(self) -> bool:
        """Whether this is a forked child's copy, which has no thread behind it."""
        return os.getpid() != self._pid

    def call(self, start: Callable[[], Awaitable[T]]) -> T:
        async def run() -> T:
            return await start()

        if self.inherited:
            raise UsageError(
                "this connection was opened before a fork: call connect_blocking again in the "
                "child (under gunicorn, in post_fork or on first use)"
            )
        if threading.current_thread() is self._thread:
            raise UsageError("a handler cannot make blocking calls on its connection: use `tx`")
        with self._lock:
            if self._closed:
                raise Closed("the connection is closed")
            future = asyncio.run_coroutine_threadsafe(run(), self._loop)
        try:
            return future.result()
        except CancelledError:
            raise Closed("the connection was closed first") from None
        finally:
            future.cancel()  # After a KeyboardInterrupt.

    def iterate(self, items: AsyncGenerator[T, None]) -> Iterator[T]:
        """The loop itself closes abandoned `items`. A finalizer that waited could deadlock."""
        with suppress(StopAsyncIteration):
            while True:
                yield self.call(items.__anext__)

    @contextmanager
    def enter(self, manager: AbstractAsyncContextManager[T]) -> Iterator[T]:
        value = self.call(manager.__aenter__)
        try:
            yield value
        except BaseException as error:
            self._exit(manager, error)
            raise
        self._exit(manager, None)

    def close(self) -> None:
        if not (self.inherited or sys.is_finalizing()):
            with self._lock:
                self._closed = True
                self._loop.call_soon_threadsafe(self._stop.set)
            self._thread.join()

    def _exit(self, manager: AbstractAsyncContextManager[Any], error: BaseException | None) -> None:
        if self.inherited or sys.is_finalizing():
            return  # The loop's thread is the parent's, or has been stopped by Python's exit.
        if error is None:
            self.call(lambda: manager.__aexit__(None, None, None))
        else:
            # A KeyboardInterrupt or SystemExit thrown into a task would end the whole loop.
            cause = error if isinstance(error, Exception) else RuntimeError(repr(error))
            self.call(lambda: manager.__aexit__(type(cause), cause, cause.__traceback__))


class Twin:
    """The blocking side of an async object. Its methods are made by the functions below."""

    def __init__(self, target: Any, bridge: Bridge) -> None:
        self._target = target
        self._bridge = bridge


def blocking(
    method: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[Twin, P], T]:
    @wraps(method)
    def call(self: Twin, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._bridge.call(lambda: method(self._target, *args, **kwargs))

    return call


def blocking_iterator(
    method: Callable[Concatenate[Any, P], AsyncGenerator[T, None]],
) -> Callable[Concatenate[Twin, P], Iterator[T]]:
    @wraps(method)
    def call(self: Twin, /, *args: P.args, **kwargs: P.kwargs) -> Iterator[T]:
        return self._bridge.iterate(method(self._target, *args, **kwargs))

    return call


def blocking_context(
    method: Callable[Concatenate[Any, P], AbstractAsyncContextManager[T]],
) -> Callable[Concatenate[Twin, P], AbstractContextManager[T]]:
    @wraps(method)
    def call(self: Twin, /, *args: P.args, **kwargs: P.kwargs) -> AbstractContextManager[T]:
        return self._bridge.enter(method(self._target, *args, **kwargs))

    return call
