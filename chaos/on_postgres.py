"""Embedded writers that share the partitions of one PostgreSQL."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from random import Random

import psycopg

from chaos.audit import Stored
from chaos.load import Load
from chaos.stage import Fault, Stage, Strike
from testbed.postgres import PostgresServer

MAX_OUTAGE_SECONDS = 1.5
_EVENTS = "SELECT partition, plog_offset, event FROM sequencer.plog ORDER BY log, 1, 2"


def read_events(url: str) -> Iterator[Stored]:
    with psycopg.connect(url) as connection, connection.cursor("audit") as cursor:
        cursor.itersize = 10_000
        for partition, offset, event in cursor.execute(_EVENTS):
            yield Stored(partition, offset, event.encode())


class OnPostgres(Stage):
    name = "postgres"
    default_numbers = 300_000
    default_faults = 70

    def __init__(self, stack: ExitStack, random: Random) -> None:
        super().__init__(stack, random)
        self._server = stack.enter_context(PostgresServer())
        self.log = self._server.url
        self.description = "embedded writers, PostgreSQL with its default durability"
        self.faults = [
            Fault("server killed", "the server's launch; includes its recovery", self._crash),
            self.writer_killed(),
        ]

    def read_log(self) -> Iterator[Stored]:
        return read_events(self.log)

    @contextmanager
    def _crash(self, load: Load) -> Iterator[Strike]:
        at = load.busy_moment()
        self._server.kill()
        time.sleep(self.random.uniform(0, MAX_OUTAGE_SECONDS))
        launched = time.monotonic()
        self._server.start()
        yield Strike(at, launched)
