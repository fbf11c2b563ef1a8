"""Starts a writer's process, and waits until it serves or has said why it cannot."""

import os
import signal
import socket
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import module_from_spec
from types import ModuleType, SimpleNamespace

import msgspec

from sequencer.api.shared_writer.orders import Orders, as_json
from sequencer.api.transports.http.wire import is_readable
from sequencer.errors import InvalidInput, Unavailable
from sequencer.interpreter import python_program
from sequencer.protocol.messages import Failure, error_of
from storage_adapters.loggers import logger

_MODULE = "sequencer.server.shared_writer"
_MAX_REPORT_BYTES = 65536


def start_writer(orders: Orders, environment: Mapping[str, str], seconds: float) -> None:
    """Raises what `connect` raised in the writer."""
    if not os.access(python := python_program(), os.X_OK):
        raise InvalidInput(
            f"the shared writer needs a Python to run in, and there is no {python}; run "
            "`sequencer serve` and give its URL, or set shared_writer=False"
        )
    name = orders.work.settings["name"]
    output = orders.output
    ours, theirs = socket.socketpair()
    with ours:
        with theirs, output.open("ab") as file:
            # The name is only there for `ps`. With -P, the working folder cannot hide a module.
            child = _subprocess_for_this_thread().Popen(
                [python, "-P", "-m", _MODULE, name],
                stdin=theirs.fileno(),
                stdout=file,
                stderr=file,
                env=environment,
                start_new_session=True,
            )
        try:
            report = _exchange(ours, as_json(orders) + b"\n", seconds)
            if report is None:
                with suppress(ProcessLookupError):
                    os.killpg(child.pid, signal.SIGKILL)
                raise Unavailable(f"the shared writer did not start in {seconds:g} s; see {output}")
        finally:
            # The child has forked the writer and ended, unless our caller was interrupted first.
            child.kill()
            child.wait()
    if not report.endswith(b"\n"):
        raise Unavailable(f"the shared writer ended while it was starting; see {output}")
    if failure := msgspec.json.decode(report, type=Failure | None):
        raise error_of(failure)
    logger.info("started a shared writer for %r, which logs to %s", name, output)


def _subprocess_for_this_thread() -> ModuleType:
    """gevent's `Popen` works only in the main thread, and its patch breaks the original class.

    So any other real thread gets a private copy of the module, which the patch has not touched.
    """
    monkey = sys.modules.get("gevent.monkey")
    if monkey and monkey.is_module_patched("subprocess"):
        from gevent import get_hub

        if not get_hub().loop.default and (spec := subprocess.__spec__) and spec.loader:
            spec.loader.exec_module(unpatched := module_from_spec(spec))
            # gevent's `os.close` leaves the closing to the hub, so `Popen` would wait for ever.
            plain_os = vars(os) | {"close": monkey.get_original("os", "close")}
            vars(unpatched)["os"] = SimpleNamespace(**plain_os)
            return unpatched
    return subprocess


def _exchange(channel: socket.socket, orders: bytes, seconds: float) -> bytes | None:
    """The writer's report, which is empty if it has ended, or None if it is silent."""
    try:
        channel.settimeout(seconds)
        channel.sendall(orders)
        return channel.recv(_MAX_REPORT_BYTES) if is_readable(channel.fileno(), seconds) else None
    except ConnectionError:
        return b""
