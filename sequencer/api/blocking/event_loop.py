"""An asyncio event loop that tells its owner what it needs, so that it can be left unattended."""

import asyncio
import os
import selectors
from collections.abc import Callable
from typing import Any

from storage_adapters.threads import DaemonExecutor

Events = list[tuple[selectors.SelectorKey, int]]

_MAX_THREADS = 8
# Unlike epoll, poll keeps nothing in the kernel that a forked child would share.
_Poll: Any = getattr(selectors, "PollSelector", selectors.SelectSelector)


class Selector(_Poll):  # type: ignore[misc]
    """Calls `wait` in place of each wait of the loop, with the seconds until its next work."""

    def __init__(self, wait: Callable[[float | None], Events]) -> None:
        super().__init__()
        self.poll: Callable[[float | None], Events] = super().select
        self.select = wait
        self._watched = self._fd_to_key

    @property
    def has_sockets(self) -> bool:
        """Besides the one by which other threads wake the loop."""
        return len(self._watched) > 1


class EventLoop(asyncio.SelectorEventLoop):
    def __init__(
        self,
        selector: selectors.BaseSelector,
        on_work: Callable[[], None],
        on_interrupt: Callable[[], None],
    ) -> None:
        """`on_work`: another thread has added a callback.

        `on_interrupt`: an exception that is no error, such as a time limit, has hit our code.
        """
        super().__init__(selector)
        #: What other threads are doing for the loop.
        self.jobs: set[asyncio.Future[Any]] = set()
        self._pid = os.getpid()
        self._on_work = on_work
        self._on_interrupt = on_interrupt
        self._executor = DaemonExecutor(_MAX_THREADS, "sequencer-job")

    def call_soon_threadsafe(self, *args: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        if os.getpid() != self._pid:
            return None  # A finalizer in a forked child, which would wake the parent.
        handle = super().call_soon_threadsafe(*args, **kwargs)
        self._on_work()
        return handle

    def run_in_executor(self, executor: Any, func: Any, *args: Any) -> Any:  # type: ignore[override]
        job = super().run_in_executor(executor or self._executor, func, *args)
        self.jobs.add(job)
        job.add_done_callback(self.jobs.discard)
        return job

    def create_task(self, *args: Any, **kwargs: Any) -> Any:
        task = super().create_task(*args, **kwargs)
        task.add_done_callback(self._check_task)
        return task

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        if _is_interrupt(context.get("exception")):
            self._on_interrupt()
        else:
            super().call_exception_handler(context)

    def close(self) -> None:
        super().close()
        self._executor.shutdown(wait=False, cancel_futures=True)

    def _check_task(self, task: asyncio.Task[Any]) -> None:
        if not task.cancelled() and _is_interrupt(task.exception()):
            self._on_interrupt()


def _is_interrupt(error: BaseException | None) -> bool:
    return not isinstance(error, Exception | asyncio.CancelledError | None)
