"""Embedded writers that share the partitions of one SQLite file."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from random import Random

from chaos.audit import Stored
from chaos.disks import open_disk
from chaos.load import Load
from chaos.stage import Fault, Stage, Strike

_MAX_OUTAGE_SECONDS = 0.5
_EVENTS = "SELECT partition, offset, CAST(event AS BLOB) FROM plog ORDER BY log, 1, 2"


def read_events(file: Path) -> Iterator[Stored]:
    with closing(sqlite3.connect(file)) as connection:
        yield from map(Stored._make, connection.execute(_EVENTS))


class OnSqlite(Stage):
    name = "sqlite"
    default_numbers = 550_000
    default_faults = 100
    expected_errors = (*Stage.expected_errors, "StorageFull")

    def __init__(self, stack: ExitStack, random: Random) -> None:
        super().__init__(stack, random)
        self._disk = open_disk(stack)
        self._file = self._disk.folder / "numbers.db"
        self.log = f"sqlite:///{self._file}"
        self.description = f"embedded writers, {self._disk.description}"
        self.faults = [
            Fault("disk full", "there being room again", self._fill_disk),
            self.writer_killed(),
        ]

    def read_log(self) -> Iterator[Stored]:
        return read_events(self._file)

    @contextmanager
    def _fill_disk(self, load: Load) -> Iterator[Strike]:
        pids = [pid for client in load.clients if (pid := client.pid)]
        at = load.busy_moment()
        with self._disk.full(pids):
            load.wait_for_line("StorageFull", lambda line: line.error == "StorageFull", at)
            time.sleep(self.random.uniform(0, _MAX_OUTAGE_SECONDS))
            freed = time.monotonic()
        yield Strike(at, freed)
