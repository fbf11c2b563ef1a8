"""Puts a deadline on a call that blocks inside a driver, which cannot be interrupted."""

from collections.abc import Callable
from concurrent.futures import Future
from contextvars import copy_context
from threading import Thread
from typing import TypeVar

T = TypeVar("T")

_MAX_LEFT_BEHIND = 16
#: The threads whose callers have given up. Each holds a connection until the driver returns.
_left_behind: list[Thread] = []


class Overdue(Exception):
    """The call has not ended in time, and may still be running."""


def call_within(seconds: float, call: Callable[[], T]) -> T:
    """Make the call in a thread of its own, and wait for it at most so long."""
    _left_behind[:] = [thread for thread in _left_behind if thread.is_alive()]
    if len(_left_behind) >= _MAX_LEFT_BEHIND:
        raise Overdue
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    thread = Thread(target=copy_context().run, args=[run], name="sequencer-settle", daemon=True)
    try:
        thread.start()
    except RuntimeError as error:
        if "new thread" not in str(error):
            raise
        raise Overdue from error  # Python starts no thread while it shuts down.
    thread.join(seconds)
    if not outcome.done():
        _left_behind.append(thread)
        raise Overdue
    return outcome.result()
