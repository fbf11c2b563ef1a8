"""Blocking twins of async objects. A twin says what to call, and its `Runner` how to run it."""

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Iterator
from contextlib import AbstractAsyncContextManager, AbstractContextManager, contextmanager, suppress
from functools import wraps
from os import getpid
from sys import is_finalizing
from typing import Any, Concatenate, ParamSpec, TypeVar

from sequencer.errors import UsageError

T = TypeVar("T")
P = ParamSpec("P")


class Runner(ABC):
    """Owns an async connection, and runs calls on it for callers that block."""

    @abstractmethod
    def open(self) -> None:
        """Connect now, rather than at the first call."""

    @abstractmethod
    def call(self, start: Callable[[Any], Awaitable[T]]) -> T:
        """The result of `await start(connection)`. Any thread may call."""

    @abstractmethod
    def close(self) -> None:
        """Make later calls raise `Closed`. It may be repeated."""


class Twin:
    """The blocking side of an async object. Its methods are made by the functions below."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner

    @staticmethod
    def _target(connection: Any) -> Any:
        """The async object. It is looked up at each call, since a fork replaces the connection."""
        return connection


def blocking(
    method: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[Twin, P], T]:
    @wraps(method)
    def call(self: Twin, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._runner.call(
            lambda connection: method(self._target(connection), *args, **kwargs)
        )

    return call


def blocking_iterator(
    method: Callable[Concatenate[Any, P], AsyncGenerator[T, None]],
) -> Callable[Concatenate[Twin, P], Iterator[T]]:
    @wraps(method)
    def call(self: Twin, /, *args: P.args, **kwargs: P.kwargs) -> Iterator[T]:
        # If the caller abandons the iterator, the event loop closes `items`. Closing it here would
        # make a finalizer wait for the loop, which could deadlock.
        items, step = _begin(self, lambda target: method(target, *args, **kwargs))
        with suppress(StopAsyncIteration):
            while True:
                yield step(items.__anext__)

    return call


def blocking_context(
    method: Callable[Concatenate[Any, P], AbstractAsyncContextManager[T]],
) -> Callable[Concatenate[Twin, P], AbstractContextManager[T]]:
    @contextmanager
    @wraps(method)
    def call(self: Twin, /, *args: P.args, **kwargs: P.kwargs) -> Iterator[T]:
        manager, step = _begin(self, lambda target: method(target, *args, **kwargs))
        pid = getpid()

        def leave(*error: Any) -> None:
            # A forked child leaves the block to its parent. At Python's exit, the loop has stopped.
            if getpid() == pid and not is_finalizing():
                step(lambda: manager.__aexit__(*error))

        value = step(manager.__aenter__)
        try:
            yield value
        except BaseException as error:
            # A KeyboardInterrupt or SystemExit thrown into a task would end the whole loop.
            cause = error
            if not isinstance(error, Exception):
                cause = RuntimeError(repr(error))
                cause.__cause__ = error  # A reservation block must see that it was interrupted.
            leave(type(cause), cause, cause.__traceback__)
            raise
        leave(None, None, None)

    return call


def _begin(
    twin: Twin, make: Callable[[Any], T]
) -> tuple[T, Callable[[Callable[[], Awaitable[Any]]], Any]]:
    """Make an iterator or a block, and a function that runs its steps on the same connection."""

    async def begin(connection: Any) -> tuple[Any, T]:
        return connection, make(twin._target(connection))

    first, made = twin._runner.call(begin)

    def step(start: Callable[[], Awaitable[Any]]) -> Any:
        def resume(connection: Any) -> Awaitable[Any]:
            if connection is not first:
                raise UsageError("this began before a fork or a new connection: begin it again")
            return start()

        return twin._runner.call(resume)

    return made, step


def call_through(twin: Twin, start: Callable[[Any], Awaitable[T]]) -> T:
    """The result of `await start(connection)`, for a call that the twin has no method for."""
    return twin._runner.call(start)
