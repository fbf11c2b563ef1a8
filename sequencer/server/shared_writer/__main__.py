"""Leaves the starter behind, reads the orders, and reports whether the writer serves.

Standard input is a socket to the starter. The report is one line: a `Failure`, or `null`.
"""

import asyncio
import json
import logging
import os
import signal
import socket
from contextlib import suppress
from importlib import import_module

import msgspec

from sequencer.api.shared_writer.keeper import SharedWriter
from sequencer.api.shared_writer.orders import Orders
from sequencer.api.shared_writer.own_code import app_refused, parts_of
from sequencer.app.app import App
from sequencer.errors import InvalidInput, SequencerError, StorageError
from sequencer.protocol.messages import Failure, encode, failure_of
from storage_adapters.loggers import logger


def main() -> int:
    if os.fork():
        os._exit(0)  # The starter waits for this process only, so the writer is never its zombie.
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    SharedWriter.is_this_process = True
    starter = socket.socket(fileno=os.dup(0))
    starter.setblocking(True)
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)

    def report(failure: Failure | None = None) -> None:
        with suppress(OSError), starter:  # The starter may have gone, or have its report already.
            starter.sendall(encode(failure) + b"\n")

    _log_to_standard_error()
    try:
        with starter.makefile("rb") as lines:
            orders = msgspec.convert(json.loads(lines.readline()), Orders)
        try:
            import uvloop

            from sequencer.server.shared_writer.running import run_writer
        except ModuleNotFoundError as error:
            raise InvalidInput(
                f"the shared writer needs {error.name}: pip install 'plog-sequencer[serve]'"
            ) from None
        try:
            app = _import_own_code(orders)
        finally:
            _log_to_standard_error()  # The user's code may have set logging up in its own way.
        with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
            runner.run(run_writer(orders, app, report))
    except SequencerError as error:
        logger.error("the shared writer cannot serve: %s", error, exc_info=error.__cause__)
        report(failure_of(error))
    except Exception as error:
        logger.exception("the shared writer has failed")
        report(failure_of(StorageError(f"the shared writer has failed: {error!r}")))
    else:
        return 0
    return 1


def _log_to_standard_error() -> None:
    logging.basicConfig(format="%(asctime)s [%(process)d] %(levelname)s %(message)s", force=True)
    logger.logger.disabled = False
    logger.logger.propagate = True
    logger.setLevel(logging.INFO)
    # The adapters report each driver fault once, and without secrets.
    for driver in ("aiokafka", "psycopg"):
        logging.getLogger(driver).setLevel(logging.CRITICAL)


def _import_own_code(orders: Orders) -> App | None:
    work = orders.work
    try:
        if work.needs_django:
            import_module("django").setup()
        if work.app is None:
            return None
        home, _, variable = work.app.name.partition(":")
        app = getattr(import_module(home), variable, None)
        for module in work.app.modules:
            import_module(module)
    except (Exception, SystemExit) as error:
        raise app_refused(
            f"the import raised {type(error).__name__}: {error}",
            f"mend that with the traceback in {orders.output}",
        ) from error
    if not isinstance(app, App):
        raise app_refused(f"after the import, {work.app.name} is no App")
    if lacking := sorted(set(work.app.parts).difference(parts_of(app))):
        raise app_refused(f"after the import, {work.app.name} lacks {'; '.join(lacking)}")
    return app


if __name__ == "__main__":
    status = main()
    logging.shutdown()
    os._exit(status)  # A thread that the user's code has started must not keep the writer alive.
