"""The thread of one connection.

Python's exit waits for the threads of a `ThreadPoolExecutor`. In a child that was forked without
Python's hooks they do not exist, and it would wait for ever.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


class JobThread:
    """Runs jobs in order, on a daemon thread."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name="sequencer-sqlite", daemon=True)

    def submit(self, job: Callable[[], T]) -> Future[T]:
        """The job's outcome, which can be cancelled until it starts."""
        outcome: Future[T] = Future()
        try:
            if self._thread.ident is None:
                self._thread.start()
        except RuntimeError:  # From Python 3.12, no thread starts in `atexit`.
            _run(job, outcome)
        else:
            self._jobs.put((job, outcome))
        return outcome

    def stop(self) -> None:
        """End the thread after the jobs that it has."""
        self._jobs.put(None)

    def join(self) -> None:
        """Wait until it has ended."""
        if self._thread.is_alive():
            self._thread.join()

    def _serve(self) -> None:
        while waiting := self._jobs.get():
            _run(*waiting)
            del waiting  # An idle thread must not keep a job's data alive.


def _run(job: Callable[[], T], outcome: Future[T]) -> None:
    if outcome.set_running_or_notify_cancel():
        try:
            outcome.set_result(job())
        except BaseException as error:
            outcome.set_exception(error)
