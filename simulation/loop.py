"""An event loop with no I/O that jumps to its next timer, and whose processes can be stopped."""

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine
from contextvars import Context, ContextVar, copy_context
from heapq import heappop, heappush
from itertools import count
from typing import Any, TypeVar, TypeVarTuple

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_MAX_STEPS = 1_000_000
_Step = tuple[asyncio.Handle, Callable[..., object], tuple[Any, ...], Context]


class Violation(Exception):
    """A promise was broken."""


class Process:
    """Owns tasks and timers. While it is stopped none of them runs, not even to clean up."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.crashed = asyncio.Event()
        self.stopped = self.was_frozen = False
        self.steps_until_crash: int | None = None
        self.held: list[_Step] = []
        self.context = Context()
        self.context.run(_owner.set, self)

    def crash(self) -> None:
        self.stopped = True
        self.crashed.set()


_owner: ContextVar[Process | None] = ContextVar("owner", default=None)


def at_once(call: Coroutine[Any, Any, T]) -> T:
    """The result of a coroutine that never waits, such as a memory adapter's."""
    try:
        call.send(None)
    except StopIteration as stop:
        result: T = stop.value
        return result
    raise RuntimeError(f"{call} waits")


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self) -> None:
        super().__init__()
        self.set_debug(False)
        self.ended = False
        self._now = 0.0
        self._steps: deque[_Step] = deque()
        self._timers: list[tuple[float, int, _Step]] = []
        self._order = count()
        # Kept to the end: collecting a crashed task would run its clean-up at a random moment.
        self._tasks: list[asyncio.Task[Any]] = []
        self._processes: list[Process] = []

    def time(self) -> float:
        return self._now

    def call_soon(
        self, callback: Callable[[*Ts], object], *args: *Ts, context: Context | None = None
    ) -> asyncio.Handle:
        context = copy_context() if context is None else context
        handle = asyncio.Handle(callback, args, self, context)
        self._steps.append((handle, callback, args, context))
        return handle

    def call_at(
        self,
        when: float,
        callback: Callable[[*Ts], object],
        *args: *Ts,
        context: Context | None = None,
    ) -> asyncio.TimerHandle:
        context = copy_context() if context is None else context
        handle = asyncio.TimerHandle(when, callback, args, self, context)
        heappush(self._timers, (when, next(self._order), (handle, callback, args, context)))
        return handle

    def create_task(self, coro: Any, **options: Any) -> Any:
        context = options.get("context")
        if context is not None and _owner not in context:
            context.run(_owner.set, _owner.get())  # The engine gives its tasks blank contexts.
        self._tasks.append(task := super().create_task(coro, **options))
        return task

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        """Only the collector's remarks on what crashed processes left behind come here."""

    def new_process(self, name: str) -> Process:
        self._processes.append(process := Process(name))
        return process

    def spawn(self, work: Coroutine[Any, Any, T], process: Process | None) -> asyncio.Task[T]:
        """Start a task whose failure ends the run."""
        context = process.context.copy() if process else Context()
        task: asyncio.Task[T] = self.create_task(work, context=context)
        task.add_done_callback(_raise_failure, context=Context())
        return task

    def outside(self, seconds: float, callback: Callable[[], object]) -> None:
        """Call back later, whatever becomes of the process that asks."""
        self.call_later(seconds, callback, context=Context())

    def freeze(self, process: Process, seconds: float) -> None:
        def wake() -> None:
            if not process.crashed.is_set():
                self._thaw(process)

        process.stopped = process.was_frozen = True
        self.outside(seconds, wake)

    def drive(self, main: Coroutine[Any, Any, None]) -> None:
        """Run `main` to its end, then dispose of every task and close."""
        asyncio._set_running_loop(self)
        try:
            self._run_until(self.spawn(main, None))
        finally:
            self._dispose()
            asyncio._set_running_loop(None)
            self.close()

    def _run_until(self, main: asyncio.Task[None]) -> None:
        steps, timers = self._steps, self._timers
        for _ in range(_MAX_STEPS):
            if steps:
                step = steps.popleft()
            elif main.done():
                return
            elif timers:
                when, _, step = heappop(timers)
                self._now = max(self._now, when)
            else:
                raise Violation("deadlock: every task waits, and no timer is set")
            handle, callback, args, context = step
            if handle.cancelled():
                continue
            if process := context.get(_owner):
                if process.steps_until_crash is not None:
                    process.steps_until_crash -= 1
                    if process.steps_until_crash == 0:
                        process.crash()
                if process.stopped:
                    process.held.append(step)
                    continue
            context.run(callback, *args)
        raise Violation(f"livelock: no end after {_MAX_STEPS:,} steps")

    def _thaw(self, process: Process) -> None:
        process.stopped = False
        self._steps.extend(process.held)
        process.held.clear()

    def _dispose(self) -> None:
        self.ended = True
        for process in self._processes:
            self._thaw(process)
        while [task for task in self._tasks if task.cancel()]:
            for _ in range(len(self._steps)):
                handle, callback, args, context = self._steps.popleft()
                is_timer = isinstance(handle, asyncio.TimerHandle)
                if not (handle.cancelled() or is_timer or callback is _raise_failure):
                    context.run(callback, *args)


def _raise_failure(task: asyncio.Task[Any]) -> None:
    if not task.cancelled():
        task.result()
