"""Holds a connection's event loop still between calls, in two cases under uWSGI.

Without `--enable-threads`, uWSGI freezes every thread between requests, and ours might hold a lock
on the log. And the master forks without Python's hooks, so a thread that wants the GIL at that
moment hangs the child.
"""

import selectors
import socket
import sys
from collections.abc import Callable
from time import sleep
from typing import Any

from sequencer.api.blocking.event_loop import Selector
from storage_adapters.clocks import monotonic

_MAX_WAIT_SECONDS = 1.0


def forbids_work_between_calls() -> bool:
    uwsgi: Any = sys.modules.get("uwsgi")
    if not hasattr(uwsgi, "worker_id"):
        return False
    return not uwsgi.has_threads or not (uwsgi.worker_id() or uwsgi.mule_id())


class RestingSelector(Selector):  # type: ignore[misc]
    """When the loop has nothing to do, it ignores its timers and sockets until `bell` rings."""

    def __init__(self, bell: socket.socket, is_idle: Callable[[], bool]) -> None:
        super().__init__()
        self.resting = False
        self._is_idle = is_idle
        self._bell_only = Selector()
        self._bell_only.register(bell, selectors.EVENT_READ)

    def select(self, timeout: float | None = None) -> Any:
        if timeout != 0 and self._is_idle() and forbids_work_between_calls():
            self.resting = True
            self._bell_only.select()
            self.resting = False
            timeout = 0
        return super().select(timeout)


def wait_until(may_return: Callable[[], bool]) -> None:
    """Keep a caller from returning to uWSGI while the loop finishes the work that it has begun."""
    deadline = monotonic() + _MAX_WAIT_SECONDS
    while forbids_work_between_calls() and monotonic() < deadline:
        sleep(0.001)  # Even after the loop's last step, its threads need the GIL to fall asleep.
        if may_return():
            return
