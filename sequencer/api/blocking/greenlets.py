"""What a blocking connection does differently once gevent has patched the process.

asyncio records the running loop per thread, and greenlets share a thread. So the loop gets a real
thread, where the host's greenlets never see it, and callers wait for it through their own hub.
"""

import asyncio
import selectors
import sys
from collections.abc import Callable


def patched() -> bool:
    monkey = sys.modules.get("gevent.monkey")
    return monkey is not None and bool(monkey.is_anything_patched())


def start_real_thread(work: Callable[[], None]) -> None:
    from gevent.monkey import get_original

    get_original("_thread", "start_new_thread")(work, ())


def selector() -> selectors.BaseSelector:
    """The threads that the loop starts are greenlets of its own thread, and run while it waits."""
    from gevent.selectors import GeventSelector

    cooperative: selectors.BaseSelector = GeventSelector()
    return cooperative


def hide_loop_from_other_greenlets() -> None:
    """A resolver is a greenlet of this thread. Django refuses its queries if it sees a loop."""
    import greenlet

    runner = greenlet.getcurrent()
    seen_by_runner: asyncio.AbstractEventLoop | None = None

    def on_switch(event: str, greenlets: tuple[object, object]) -> None:
        nonlocal seen_by_runner
        origin, target = greenlets
        if origin is runner:
            seen_by_runner = asyncio._get_running_loop()
            asyncio._set_running_loop(None)
        if target is runner:
            asyncio._set_running_loop(seen_by_runner)

    greenlet.settrace(on_switch)


class Waiter:
    """Lets a greenlet wait for another thread while the other greenlets run."""

    def __init__(self) -> None:
        from gevent import get_hub
        from gevent.event import Event

        self._hub_loop = get_hub().loop
        self._event = Event()

    def wait(self) -> None:
        # A hub that watches nothing takes the wait for a deadlock.
        with self._hub_loop.async_() as watcher:
            watcher.start(lambda: None)
            self._event.wait()

    def wake(self) -> None:
        self._hub_loop.run_callback_threadsafe(self._event.set)
