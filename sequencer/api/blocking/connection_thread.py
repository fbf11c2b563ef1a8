"""A thread that runs an async connection, and takes calls from the threads that block on it.

Python runs a signal handler in the main thread, between any two steps of its code. The handler may
raise, or make a call of its own. So a caller only queues its call and sleeps: it holds no lock,
runs none of the sequencer's code, and catches no exception that a handler might raise.
"""

import asyncio
import atexit
import os
import threading
from _thread import allocate_lock, start_new_thread
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from contextvars import copy_context
from typing import Any, TypeVar, cast

from sequencer.api.blocking import greenlets, uwsgi
from sequencer.api.blocking.event_loop import Bell, EventLoop, Selector
from sequencer.errors import Closed, OutcomeUnknown, UsageError
from storage_adapters.loggers import logger

T = TypeVar("T")

# How long the cancelled tasks get to end, before the loop is closed.
_GRACE_SECONDS = 1.0
# A sleeping caller does not notice a signal that came just before it fell asleep, or an exception
# that another thread throws into it. So it wakes this often.
_WAKE_SECONDS = 0.1


class _Waiter:
    def __init__(self) -> None:
        self._lock = allocate_lock()
        self._lock.acquire()

    def wait(self) -> None:
        self._lock.acquire(timeout=_WAKE_SECONDS)

    def wake(self) -> None:
        self._lock.release()


class _Call:
    done = False
    result: Any = None
    error: BaseException | None = None
    task: asyncio.Task[None] | None = None

    def __init__(self, green: bool) -> None:
        self.waiter = greenlets.Waiter() if green else _Waiter()
        self.context = copy_context()


class ConnectionThread:
    """Opens its connection at the first call. Only the process `pid` may use it."""

    def __init__(
        self, connect: Callable[[], AbstractAsyncContextManager[Any]], *, in_memory: bool
    ) -> None:
        self.pid = os.getpid()
        self.in_memory = in_memory
        self.connection: Any = None
        #: Whether the thread has been told to end, or has failed. It then begins no call.
        self.stopping = False
        self._connect = connect
        self._resources = AsyncExitStack()
        self._opening: asyncio.Task[None] | None = None
        self._green = greenlets.patched()
        self._loop: EventLoop | None = None
        self._bell: Bell | None = None
        self._resting_selector: uwsgi.RestingSelector | None = None
        #: Each call with what it runs, or with None if it is to be cancelled.
        self._inbox: deque[tuple[_Call, Callable[[Any], Awaitable[Any]] | None]] = deque()
        self._unanswered: set[_Call] = set()
        self._interrupted = self._ended = False
        self._start_error: Exception | None = None
        self._close_error: Exception | None = None
        if self._green:
            greenlets.start_real_thread(self._serve)
        else:
            start_new_thread(self._start_named_thread, ())

    # The callers' side

    def call(self, start: Callable[[Any], Awaitable[T]]) -> T:
        """The result of `await start(connection)`. An interrupted caller cancels its call."""
        self.refuse_own_code()
        call = _Call(self._green)
        try:
            self._unanswered.add(call)
            self._inbox.append((call, start))
            self._ring()
            while not (call.done or self._ended):
                call.waiter.wait()
        except BaseException:
            self._inbox.append((call, None))
            self._ring()
            raise
        finally:
            if self._resting_selector:
                uwsgi.wait_until(self._rests_or_serves_others)
        if not call.done:
            raise self._why_unanswered()
        if call.error is None:
            return cast(T, call.result)
        try:
            raise call.error
        finally:
            call.error = None  # The error would form a cycle with this frame.

    def stop(self) -> None:
        """Begin to close the connection. It does not wait, so a finalizer may call it."""
        if self.pid == os.getpid():
            self.stopping = True
            self._ring()

    def close(self) -> None:
        """Close the connection, wait for that, and raise what the closing raised."""
        call = _Call(self._green)  # It is never begun, so the thread wakes it only at its end.
        self._unanswered.add(call)
        self.stop()
        while not self._ended:
            call.waiter.wait()
        error, self._close_error = self._close_error, None
        if error:
            raise error

    def refuse_own_code(self) -> None:
        """Raises `UsageError` in code that the loop runs, which would wait for itself."""
        if self._loop and asyncio._get_running_loop() is self._loop:
            raise UsageError("a handler cannot make blocking calls on its connection: use `tx`")

    def _ring(self) -> None:
        if bell := self._bell:  # A thread that has no bell yet reads its inbox when it starts.
            bell.ring()

    def _rests_or_serves_others(self) -> bool:
        if self._inbox:
            return self._ended
        selector = self._resting_selector
        return bool(self._ended or self._unanswered or (selector and selector.resting))

    def _why_unanswered(self) -> Exception:
        if self._interrupted:
            return OutcomeUnknown(
                "the connection was interrupted, so the command may or may not be in the log; "
                "repeat it with the same idempotency key to get the true answer"
            )
        return self._start_error or Closed("the connection was closed first")

    # The thread's side

    def _start_named_thread(self) -> None:
        """Runs in a bare thread, because a signal handler's exception can break `Thread.start`."""
        try:
            threading.Thread(target=self._serve, name="sequencer-loop", daemon=True).start()
        except Exception as error:
            self._start_error = error
            self._end()

    def _serve(self) -> None:
        _open_threads.add(self)
        try:
            loop = self._loop = self._make_loop()
        except Exception as error:  # The process may have too many open files.
            self._start_error = error
            self._end()
            return
        try:
            try:
                loop.run_until_complete(self._serve_until_stopped())
            except BaseException:
                # The application's code has raised KeyboardInterrupt or SystemExit through ours.
                # As after a crash, what is in memory is neither flushed nor used again.
                self._interrupted = self.stopping = True
            if tasks := asyncio.all_tasks(loop):
                for task in tasks:
                    task.cancel()
                loop.run_until_complete(asyncio.wait(tasks, timeout=_GRACE_SECONDS))
            if not self._interrupted:
                loop.run_until_complete(loop.shutdown_asyncgens())
        finally:
            loop.close()
            self._end()

    def _make_loop(self) -> EventLoop:
        self._bell = Bell()
        if self._green:
            greenlets.hide_loop_from_other_greenlets()
            return EventLoop(greenlets.selector())
        if uwsgi.forbids_work_between_calls():
            self._resting_selector = uwsgi.RestingSelector(self._bell.receiver, self._is_idle)
            return EventLoop(self._resting_selector)
        return EventLoop(Selector())

    def _is_idle(self) -> bool:
        return not (self._unanswered or self.stopping or (self._loop and self._loop.jobs))

    async def _serve_until_stopped(self) -> None:
        loop, stopped, bell = asyncio.get_running_loop(), asyncio.Event(), cast(Bell, self._bell)
        loop.add_reader(bell.receiver, self._read_inbox, stopped)
        self._read_inbox(stopped)
        await stopped.wait()
        try:
            if self._opening and self._opening.cancel():
                await asyncio.wait([self._opening])
            await self._resources.aclose()
        except Exception as error:
            self._close_error = error

    def _read_inbox(self, stopped: asyncio.Event) -> None:
        cast(Bell, self._bell).clear()
        while self._inbox:
            call, start = self._inbox.popleft()
            if start is None:
                self._unanswered.discard(call)
                task, call.task = call.task, None
                if task:
                    task.cancel()
            elif not self.stopping:
                call.task = asyncio.Task(self._answer(call, start), context=call.context)
        if self.stopping:
            stopped.set()

    async def _answer(self, call: _Call, start: Callable[[Any], Awaitable[Any]]) -> None:
        try:
            if self.connection is None:
                await self._open_once()
            call.result = await start(self.connection)
        except asyncio.CancelledError:
            call.error = self._why_unanswered()
        except BaseException as error:
            call.error = error
        # If the caller freed the task, the task's weakref callback could swallow a signal
        # handler's exception.
        call.task = None
        call.done = True
        self._unanswered.discard(call)
        call.waiter.wake()

    async def _open_once(self) -> None:
        """The calls that come while the connection opens share one attempt."""
        if self._opening is None or self._opening.done():
            self._opening = asyncio.create_task(self._open())
            # If every caller has been interrupted, nobody else takes the error.
            self._opening.add_done_callback(lambda task: task.cancelled() or task.exception())
        await asyncio.shield(self._opening)

    async def _open(self) -> None:
        self.connection = await self._resources.enter_async_context(self._connect())

    def _end(self) -> None:
        self._bell = None
        self.stopping = self._ended = True
        if not self._interrupted:
            _open_threads.discard(self)
        for call in self._unanswered.copy():
            call.waiter.wake()


# These references are strong. If a forked child freed its parent's connection, the finalizers would
# use the parent's sockets and release its locks.
_open_threads: set[ConnectionThread] = set()


@atexit.register
def _close_at_exit() -> None:
    """Flush what is still open. A call from a later exit handler connects anew."""
    for thread in _open_threads.copy():
        if thread.pid != os.getpid():
            import ctypes

            # One more reference keeps Python's exit from freeing the parent's connection.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(thread))
        elif not thread.in_memory:
            try:
                thread.close()
            except Exception as error:
                logger.warning("a connection could not be closed at exit: %s", error)
