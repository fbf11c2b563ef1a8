"""An event loop that is run by whichever thread needs it, one thread at a time.

Handing a call to another thread and back costs more than the call's own code. So a caller who finds
the loop free runs it until its call is done. Callers who find it taken add their calls and sleep.

A background thread runs the loop for sleeping callers, and for work that falls due between calls.
Whoever leaves the loop notes when it is next due, and wakes that thread only if its alarm is later.

Once the loop is *pinned*, only the background thread runs it: under gevent, and from the first
handler on, since the application's code may rely on staying in one thread.
"""

import asyncio
import sys
import threading
from _thread import allocate_lock, get_ident
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from math import inf
from time import monotonic, sleep
from typing import Any, TypeVar, cast

from sequencer.api.blocking import greenlets, signals
from sequencer.api.blocking.event_loop import EventLoop, Events, Selector
from sequencer.errors import Closed, OutcomeUnknown, UsageError

T = TypeVar("T")

# A longer call goes on in the background, so that the caller's signals are not held back for long.
_MAX_RUN_SECONDS = 0.05
# How long open sockets may go unwatched. The next call, if it is that soon, wakes no thread.
_UNWATCHED_SECONDS = 0.01
# A caller stays for this many rounds of the loop after its answer, if there is work left.
_EXTRA_ROUNDS = 4
# For unfinished work to end, where it cannot be left to the background thread.
_GRACE_SECONDS = 1.0


def _no_work_between_calls() -> bool:
    """Two cases under uWSGI, in which the background thread must stay asleep.

    Without `--enable-threads` it freezes between requests, perhaps with a lock on the log. And the
    master forks without Python's hooks, so a thread that wants the GIL just then hangs the child.
    """
    uwsgi: Any = sys.modules.get("uwsgi")
    if not hasattr(uwsgi, "worker_id"):
        return False
    return not uwsgi.has_threads or not (uwsgi.worker_id() or uwsgi.mule_id())


class _Waiter:
    def __init__(self) -> None:
        lock = allocate_lock()
        lock.acquire()
        self.wait = lock.acquire
        self.wake = lock.release


class _Call:
    begun = done = False
    result: Any = None
    error: BaseException | None = None
    task: asyncio.Task[None] | None = None
    waiter: _Waiter | greenlets.Waiter | None = None


class SharedLoop:
    def __init__(self, clean_up: Callable[[], Awaitable[object]]) -> None:
        """`clean_up` is the last thing that the loop runs."""
        #: Whether the loop has been told to end, or has been interrupted.
        self.stopping = False
        self._clean_up = clean_up
        self._clean_up_error: Exception | None = None
        self._interrupted = self._ended = False
        self._green = greenlets.patched()
        self._callers_only = _no_work_between_calls()
        self._wants_pin = self._pinned = self._green
        self._calls: set[_Call] = set()
        self._running = allocate_lock()
        # About the present run. `_own` is the call of the thread that runs, if it has one.
        self._own: _Call | None = None
        self._leave_at = inf
        self._rounds_left = 0
        self._answered = self._had_jobs = False
        # About the time between runs.
        self._due = self._alarm = inf
        self._new_work = False
        self._bell = allocate_lock()
        self._start_thread()

    def call(self, start: Callable[[], Awaitable[T]], pin: bool = False) -> T:
        """The result of `await start()`. If the caller is interrupted, the call is cancelled."""
        call = _Call()
        try:
            self._callers_only = self._callers_only and _no_work_between_calls()
            if pin and not self._callers_only:
                self._wants_pin = True
            if asyncio._get_running_loop() is not None:
                self.refuse_own_code()
            elif self._wants_pin:
                pass
            elif get_ident() != threading.main_thread().ident or self._callers_only:
                self._run_own(call, start)
            else:
                signals.run_undisturbed(partial(self._run_own, call, start))
            if not call.done:
                self._wait(call, None if call.begun else start)
        finally:
            if not call.done:
                self._calls.discard(call)
                self._post(self._cancel, call)
        if call.error is None:
            return cast(T, call.result)
        try:
            raise call.error
        finally:
            call.error = None  # It would form a cycle with this frame.

    def stop(self) -> None:
        """Begin to end the loop. Safe in a finalizer."""
        if not self.stopping:
            self.stopping = self._wants_pin = True
            self._post(self._loop.stop)

    def close(self) -> None:
        """End the loop and wait for that. Raises what `clean_up` raised."""
        self.stop()
        self._wait(_Call(), None)
        error, self._clean_up_error = self._clean_up_error, None
        if error:
            raise error

    def refuse_own_code(self) -> None:
        """Raises `UsageError` in code that the loop runs, which would wait for itself."""
        if asyncio._get_running_loop() is self._loop:
            raise UsageError("a handler cannot make blocking calls on its connection: use `tx`")

    # A caller's thread

    def _run_own(self, call: _Call, start: Callable[[], Awaitable[Any]]) -> bool:
        if not self._running.acquire(False):
            return False
        try:
            if not self._wants_pin:
                self._calls.add(call)
                self._leave_at = monotonic() + _MAX_RUN_SECONDS
                call.begun = True
                call.task = asyncio.Task(self._answer(call, start), loop=self._loop)
                self._run(call)
        finally:
            self._running.release()
            if self._new_work or self._calls or self._wants_pin:
                self._due = 0.0
            if self._callers_only:
                self._let_threads_settle()
            elif self._due < self._alarm:
                self._ring()
        return True

    def _let_threads_settle(self) -> None:
        """Let the threads that ran jobs have the GIL and fall asleep, in case a fork follows."""
        if self._had_jobs:
            self._had_jobs = False
            sleep(0.001)

    def _wait(self, call: _Call, start: Callable[[], Awaitable[Any]] | None) -> None:
        call.waiter = waiter = greenlets.Waiter() if self._green else _Waiter()
        self._calls.add(call)
        if start:
            self._post(self._begin, call, start)
        if self._ended:
            self._fail(call)
        elif self._callers_only:
            self._ring()
        if not call.done:
            waiter.wait()
        self._calls.discard(call)

    def _post(self, callback: Callable[..., object], *args: object) -> None:
        with suppress(RuntimeError):  # The loop has ended, and has answered every call.
            self._loop.call_soon_threadsafe(callback, *args)

    # Any thread

    def _on_work(self) -> None:
        self._new_work = True
        if not (self._running.locked() or (self._callers_only and not self.stopping)):
            self._ring()

    def _ring(self) -> None:
        with suppress(RuntimeError):  # It has been rung already.
            self._bell.release()

    # The thread that runs the loop

    def _run(self, own: _Call | None) -> None:
        self._own, self._rounds_left, self._answered, self._due = own, _EXTRA_ROUNDS, False, 0.0
        self._new_work = False
        try:
            self._loop.run_forever()
        except BaseException:
            self._on_interrupt()
            if own:
                raise
        finally:
            self._own = None

    def _on_interrupt(self) -> None:
        """Our code was cut off at an unknown point. As after a crash, memory is not used again."""
        if not self.stopping:
            self._interrupted = self.stopping = self._wants_pin = True
            self._loop.stop()

    def _select(self, timeout: float | None) -> Events:
        """Between two rounds of the loop: leave it, or wait for what comes next."""
        if self._pinned:
            return self._selector.poll(timeout)
        sockets, now = self._selector.has_sockets, monotonic()
        if self._wants_pin or self._may_leave(timeout == 0, sockets, now):
            rest = inf if timeout is None else timeout
            self._due = now + (min(rest, _UNWATCHED_SECONDS) if sockets else rest)
            self._loop.stop()
            return []
        self._new_work = False  # This round runs whatever has been added so far.
        if timeout == 0 and not sockets:
            return []
        if self._own and (timeout is None or timeout > _MAX_RUN_SECONDS):
            timeout = _MAX_RUN_SECONDS
        return self._selector.poll(timeout)

    def _may_leave(self, busy: bool, sockets: bool, now: float) -> bool:
        if self._own is None:
            return not (busy or self._calls or (sockets and not self._answered))
        if self._callers_only:
            self._had_jobs = self._had_jobs or bool(self._loop.jobs)
            rests = not (busy or self._loop.jobs)
            return self._own.done and (rests or now > self._leave_at + _GRACE_SECONDS)
        if not self._own.done:
            return now > self._leave_at
        self._rounds_left -= 1
        return not busy or bool(self._calls) or self._rounds_left < 0

    def _begin(self, call: _Call, start: Callable[[], Awaitable[Any]]) -> None:
        if self.stopping or call not in self._calls:
            return
        if self._wants_pin and not self._pinned:
            self._loop.call_soon(self._begin, call, start)
        else:
            call.task = asyncio.Task(self._answer(call, start), loop=self._loop)

    def _cancel(self, call: _Call) -> None:
        task, call.task = call.task, None
        if task:
            task.cancel()

    async def _answer(self, call: _Call, start: Callable[[], Awaitable[Any]]) -> None:
        try:
            call.result = await start()
        except asyncio.CancelledError:
            self._fail(call)
        except Exception as error:
            call.error = error
        self._finish(call)

    def _fail(self, call: _Call) -> None:
        if self._interrupted:
            call.error = OutcomeUnknown(
                "the connection was interrupted, so the command may or may not be in the log; "
                "repeat it with the same idempotency key to get the true answer"
            )
        else:
            call.error = Closed("the connection was closed first")
        self._finish(call)

    def _finish(self, call: _Call) -> None:
        if not call.done:
            call.done = self._answered = True
            # Freed by the caller, its weakref callback could swallow a KeyboardInterrupt.
            call.task = None
            self._calls.discard(call)
            if call.waiter:
                call.waiter.wake()

    # The background thread

    def _start_thread(self) -> None:
        started = _Call()
        started.waiter = greenlets.Waiter() if self._green else _Waiter()
        serve = partial(self._serve, started)
        if self._green:
            greenlets.start_real_thread(serve)
        else:
            threading.Thread(target=serve, name="sequencer-loop", daemon=True).start()
        started.waiter.wait()
        if started.error:
            raise started.error

    def _serve(self, started: _Call) -> None:
        try:
            if self._green:
                greenlets.hide_loop_from_other_greenlets()
                selector = greenlets.selector()
            else:
                signals.hold()
                selector = self._selector = Selector(self._select)
            self._loop = EventLoop(selector, self._on_work, self._on_interrupt)
        except Exception as error:  # Such as too many open files.
            started.error = error
            return
        finally:
            self._finish(started)
        while not self._wants_pin:
            self._serve_when_due()
        self._running.acquire()
        self._pinned = True
        try:
            if not self.stopping:
                signals.release()  # A process that a handler starts would inherit the mask.
            while not self.stopping:
                self._run(None)
            self._end()
        finally:
            self._ended = True
            for call in self._calls.copy():
                self._fail(call)

    def _serve_when_due(self) -> None:
        self._alarm = inf  # First, so that a caller who changes `_due` after we read it rings.
        now = monotonic()
        due = 0.0 if self._new_work or self._calls else self._due
        if self._callers_only and not self._calls:
            due = inf
        if due <= now:
            if self._running.acquire(False):
                try:
                    self._run(None)
                finally:
                    self._running.release()
                return
            due = now + _UNWATCHED_SECONDS  # A caller has the loop, and does the work.
        self._alarm = due
        self._bell.acquire(timeout=-1 if due == inf else min(due - now, threading.TIMEOUT_MAX))

    def _end(self) -> None:
        loop = self._loop
        try:
            if not self._interrupted:
                try:
                    self._complete(self._clean_up())
                except Exception as error:
                    self._clean_up_error = error
            if tasks := asyncio.all_tasks(loop):
                for task in tasks:
                    task.cancel()
                self._complete(asyncio.wait(tasks, timeout=_GRACE_SECONDS))
            if not self._interrupted:
                self._complete(loop.shutdown_asyncgens())
        finally:
            loop.close()

    def _complete(self, work: Awaitable[object]) -> None:
        """`run_until_complete`, but proof against a `stop` that was posted earlier."""
        task = asyncio.ensure_future(work, loop=self._loop)
        task.add_done_callback(lambda _: self._loop.stop())
        while not task.done():
            self._loop.run_forever()
        task.result()
