"""No SQLite connection may live on in a forked child.

SQLite tracks its file locks per process. A child inherits that record but not the locks, so while
one inherited connection is open, even a new one takes too few locks, and numbers repeat. Python's
fork hooks close all connections first. Where they do not run, as under uWSGI, the child closes
what it has inherited before it connects or exits.
"""

import atexit
import os
import threading
from collections import defaultdict
from contextlib import suppress

from storage_adapters.errors import StorageError
from storage_adapters.sqlite.connection import SqliteConnection


class Slot:
    """Holds one connection, which is opened, used and closed only under `lock`."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.pid = os.getpid()
        self.lock = threading.Lock()
        self.connection: SqliteConnection | None = None

    def register(self) -> None:
        """Make way for a connection. Raises `StorageError` if this process can never have one."""
        with _registry_locks[self.pid]:
            _drop_inherited()
            if any(slot.pid != self.pid and slot.path == self.path for slot in _slots):
                raise StorageError(
                    f"this process was forked in the middle of a transaction on {self.path}, so "
                    "it cannot use that file; restart it, and connect only after the fork"
                )
            _slots.add(self)

    def unregister(self) -> None:
        """Forget a slot whose connection is closed for good."""
        with _registry_locks[self.pid]:
            _slots.discard(self)

    def disconnect(self) -> None:
        """Close the connection. Its owner opens another when it needs one."""
        if connection := self.connection:
            self.connection = None
            connection.close()

    def disconnect_all(self) -> None:
        """Also close this process's idle connections to the file, which would keep new ones out."""
        self.disconnect()
        for slot in _slots.copy():
            if (slot.pid, slot.path) == (self.pid, self.path) and slot.lock.acquire(blocking=False):
                try:
                    slot.disconnect()
                finally:
                    slot.lock.release()


# These references are strong, since the garbage collector must not close a child's connection.
_slots: set[Slot] = set()
# Each process ID has its own lock, since a child can inherit a lock that is held.
_registry_locks: defaultdict[int, threading.Lock] = defaultdict(threading.Lock)
_paused: list[Slot] = []


def _drop_inherited() -> None:
    for slot in [slot for slot in _slots if slot.pid != os.getpid()]:
        if not slot.lock.locked():
            _slots.remove(slot)
            if slot.connection:
                slot.connection.drop_inherited()
        else:
            import ctypes

            # Closing would roll back the parent's transaction in shared memory, so not even the
            # interpreter's exit may free it.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(slot))


def _pause() -> None:
    _registry_locks[os.getpid()].acquire()
    _drop_inherited()
    for slot in _slots:
        if slot.pid == os.getpid():
            slot.lock.acquire()
            _paused.append(slot)
            slot.disconnect()


def _resume() -> None:
    while _paused:
        _paused.pop().lock.release()
    with suppress(RuntimeError):  # A child has a new lock.
        _registry_locks[os.getpid()].release()


def _resume_in_child() -> None:
    _registry_locks.clear()
    _resume()


@atexit.register
def _leave() -> None:
    with _registry_locks[os.getpid()]:
        _drop_inherited()
        for slot in _slots:
            if slot.pid == os.getpid():
                with slot.lock:
                    slot.disconnect()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_pause, after_in_parent=_resume, after_in_child=_resume_in_child)
