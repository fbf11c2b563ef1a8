"""Keeps signal handlers out of the sequencer's code while the main thread runs it.

Python runs a handler in the main thread, between any two bytecodes. It may raise, as Ctrl-C and
Celery's time limits do, or make a call of its own. So the main thread blocks signals while it runs
the event loop. That holds them back only if every other thread blocks them too, as ours do.
"""

import _signal  # type: ignore[import-not-found]  # `signal` takes 100 µs to make enums of a mask.
import _thread
import os
import signal
from collections.abc import Callable
from pathlib import Path
from time import monotonic

_FAULTS = {"SIGBUS", "SIGFPE", "SIGILL", "SIGSEGV", "SIGSYS", "SIGTRAP", "SIGKILL", "SIGSTOP"}
_HELD = tuple(int(number) for number in signal.Signals if number.name not in _FAULTS)
_HELD_BITS = sum(1 << (number - 1) for number in _HELD)
_HAS_MASKS = hasattr(signal, "pthread_sigmask")
# Threads that C libraries start are not counted by Python, and show only on a new look.
_LOOK_AGAIN_SECONDS = 1.0


def hold() -> None:
    """Block signals in this thread, and so in the threads that it starts."""
    if _HAS_MASKS:
        _signal.pthread_sigmask(_signal.SIG_BLOCK, _HELD)


def release() -> None:
    if _HAS_MASKS:
        _signal.pthread_sigmask(_signal.SIG_UNBLOCK, _HELD)
        _threads.forget()


def run_undisturbed(work: Callable[[], bool]) -> bool:
    """In the main thread: `work()` with signals held back, or False if they cannot be."""
    if not _threads.all_others_hold():
        return False
    # Asked first, since the call that blocks may also run a handler that raises.
    before = _signal.pthread_sigmask(_signal.SIG_BLOCK, ())
    try:
        _signal.pthread_sigmask(_signal.SIG_BLOCK, _HELD)
        return work()
    finally:
        _signal.pthread_sigmask(_signal.SIG_SETMASK, before)


class _Threads:
    def __init__(self) -> None:
        self._count = 0
        self._valid_until = 0.0
        self._hold = False

    def forget(self) -> None:
        self._valid_until = 0.0

    def all_others_hold(self) -> bool:
        count, now = _thread._count(), monotonic()
        if count != self._count or now > self._valid_until:
            self._count, self._valid_until = count, now + _LOOK_AGAIN_SECONDS
            self._hold = False  # In case a handler raises during the look.
            self._hold = _look()
        return self._hold


def _look() -> bool:
    try:
        for thread in os.listdir("/proc/self/task"):
            if int(thread) != _thread.get_native_id():
                status = Path(f"/proc/self/task/{thread}/status").read_bytes()
                if ~int(status.partition(b"SigBlk:")[2].split()[0], 16) & _HELD_BITS:
                    return False
    except (OSError, IndexError):
        return False  # Only Linux tells.
    return True


_threads = _Threads()
