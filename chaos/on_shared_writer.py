"""Clients that start their own shared writer on a SQLite file. No caller may see any error."""

import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from random import Random

from chaos.audit import Stored
from chaos.failure import Failure
from chaos.load import Load
from chaos.on_sqlite import read_events
from chaos.stage import Fault, Stage, Strike
from testbed.shared_writers import shared_writers


class OnSharedWriter(Stage):
    name = "shared"
    default_numbers = 150_000
    default_faults = 40
    expected_errors = ()
    timeout_seconds = 30.0
    shared_writer = True

    def __init__(self, stack: ExitStack, random: Random) -> None:
        super().__init__(stack, random)
        self._writers = stack.enter_context(shared_writers())
        self._file = Path(self._writers.temporary_folder, "numbers.db")
        self.log = f"sqlite:///{self._file}"
        self.description = "clients of a shared writer on a SQLite file"
        kill, freeze = (partial(self._harm, each) for each in (signal.SIGKILL, signal.SIGSTOP))
        self.faults = [
            Fault("shared writer killed", "its death; includes its successor's start", kill, 3),
            Fault("shared writer frozen", "its SIGSTOP; includes its successor's start", freeze),
        ]

    def read_log(self) -> Iterator[Stored]:
        self._writers.kill()  # It may still be appending the calls of the killed clients.
        return read_events(self._file)

    def outputs(self) -> dict[str, str]:
        return {"shared writers": self._writers.output}

    @contextmanager
    def _harm(self, harm: signal.Signals, load: Load) -> Iterator[Strike]:
        load.busy_moment()
        if len(serving := self._writers.serving) != 1:
            raise Failure(f"{len(serving)} shared writers serve, and not one")
        at = load.busy_moment()
        os.kill(serving[0], harm)
        load.wait_for("the writer to be gone", lambda: not self._writers.is_running(serving[0]))
        yield Strike(at, at)
