"""Finds the writer for a connection, starts one if there is none, and ends one that is frozen.

Safety depends on none of this. Two writers at once take turns, and a call that is sent again to
another writer has the same idempotency key.
"""

import os
import signal
import socket
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

from sequencer.api.paths import anchored, working_folder
from sequencer.api.settings import ConnectSettings
from sequencer.api.shared_writer.folder import MeetingPlace, pid_of, private_folder
from sequencer.api.shared_writer.orders import Orders, Plan, make_plan
from sequencer.api.shared_writer.starting import start_writer
from sequencer.api.transports.http.addresses import Keeper
from sequencer.api.transports.http.wire import MAX_WAIT_SECONDS, CannotStart, NotSent, is_readable
from sequencer.app.app import App
from sequencer.errors import AccessDenied, InvalidInput, SequencerError, Unavailable
from storage_adapters.clocks import monotonic
from storage_adapters.loggers import logger
from storage_adapters.urls import names_server

if sys.platform != "win32":
    import fcntl

#: A writer ends when it has had no request for this long.
IDLE_SECONDS = 60.0
# A writer counts as frozen if it is silent for this much longer than a handler may block it.
_FROZEN_SECONDS = 2.0
_LOCK_POLL_SECONDS = 0.02
_PROBE = b"GET /live HTTP/1.1\r\nHost: localhost\r\n\r\n"


def wants_shared_writer(log: object, store: object, given: Mapping[str, Any]) -> bool:
    """A value of the wrong type gives False, and is then refused as it is without the setting."""
    if given.get("shared_writer") is not True or SharedWriter.is_this_process:
        return False
    return isinstance(log, str) and isinstance(store, str | None) and not names_server(log)


class SharedWriter(Keeper):
    """It holds no socket and no lock between calls, so threads and forked children can share it."""

    #: The module of an App may take a number while a writer imports it. If that call looked for the
    #: writer, it would wait for itself, so it opens the log instead.
    is_this_process: ClassVar[bool] = False

    def __init__(
        self, log: str, store: str | None, app: App | None, given: Mapping[str, Any]
    ) -> None:
        self._log = log
        self._store = store
        self._app = app
        self._given = given
        self._working_folder = working_folder()
        self._plan: Plan | None = None

    def find(self, seconds: float) -> str:
        try:
            plan = self._plan = self._plan or self._make_plan()
            # The folder is checked each time, since a cleaner may remove it and a stranger make it.
            place = MeetingPlace(private_folder(), plan.key)
            found = _answering(place, plan) or self._start(place, plan, seconds)
        except SequencerError as error:
            # An open connection waits for a log that is out of reach, but `connect` does not.
            if self.has_served and isinstance(error, Unavailable):
                raise NotSent(f"cannot start: {error}") from None
            raise CannotStart(error) from None
        if found is None:
            raise NotSent("ended as soon as it had started")
        return str(found)

    def end_if_frozen(self) -> None:
        if plan := self._plan:
            with suppress(AccessDenied):  # The call that waits may still get its answer.
                _answering(MeetingPlace(private_folder(), plan.key), plan)

    def _make_plan(self) -> Plan:
        if sys.platform == "win32":
            raise InvalidInput(
                "the shared writer needs Unix sockets, which Python lacks on Windows; run "
                "`sequencer serve` and give its URL, or set shared_writer=False"
            )
        if self._log.startswith("memory://"):
            raise InvalidInput(
                "the shared writer cannot serve memory://, since each new writer would repeat its "
                "numbers; use sqlite:///numbers.db, or set shared_writer=False"
            )
        settings = ConnectSettings.parse(self._given)
        if settings.trust_level == 2:
            raise InvalidInput(
                "the shared writer cannot serve trust level 2, since a writer that is ending would "
                "overwrite its successor's events; use level 1, or set shared_writer=False"
            )
        log = anchored(self._log, self._working_folder)
        store = self._store and anchored(self._store, self._working_folder)
        return make_plan(log, store, self._app, settings)

    def _start(self, place: MeetingPlace, plan: Plan, seconds: float) -> Path | None:
        """Start a writer, unless another process does so first."""
        began = monotonic()
        with place.lock.open("ab") as lock:
            try:
                while not _try_lock(lock.fileno()):
                    waited_seconds = monotonic() - began
                    # A start that has overrun its limit shows that the lock's holder is frozen.
                    last_start = os.fstat(lock.fileno()).st_mtime
                    if waited_seconds > seconds / 2 and time.time() > last_start + seconds:
                        break
                    if waited_seconds > seconds:
                        raise NotSent("is still being started by another process")
                    time.sleep(_LOCK_POLL_SECONDS)
                    if found := _answering(place, plan):
                        return found
                if found := _answering(place, plan):
                    return found
                os.utime(lock.fileno())
                start_writer(self._orders(place, plan), plan.environment, seconds)
            finally:
                # Closing would not release the lock if another thread has forked meanwhile.
                fcntl.flock(lock, fcntl.LOCK_UN)
        return place.current_socket()

    def _orders(self, place: MeetingPlace, plan: Plan) -> Orders:
        return Orders(
            plan.work,
            str(place.folder),
            plan.key,
            # A log that has gone must not begin again at 1.
            create=self._given.get("create", True) and not self.has_served,
            continuing=self.has_served,
            # The application's tests may have frozen Python's clock, but not that of the files.
            ordered_ns=place.lock.stat().st_mtime_ns,
            idle_seconds=IDLE_SECONDS,
        )


def _answering(place: MeetingPlace, plan: Plan) -> Path | None:
    """The writer's socket if the writer answers. If it does not, it is put out of the way."""
    if (path := place.current_socket()) is None:
        return None
    handler_seconds = plan.work.settings["handler_timeout_seconds"]
    patience_seconds = min(handler_seconds + _FROZEN_SECONDS, MAX_WAIT_SECONDS)
    with suppress(FileNotFoundError, ConnectionError), socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(patience_seconds)
        probe.connect(str(path))
        probe.sendall(_PROBE)
        if not is_readable(probe.fileno(), patience_seconds):
            # The connection stands, so the process ID is still the writer's. A second writer
            # beside it would not do, because the frozen one may hold a lock on the log.
            logger.warning("the shared writer %d is frozen, and is killed", pid_of(path))
            with suppress(ProcessLookupError):
                os.kill(pid_of(path), signal.SIGKILL)
        elif probe.recv(4096):
            return path
    place.withdraw(path)
    return None


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
