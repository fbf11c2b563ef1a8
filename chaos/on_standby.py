"""Embedded writers behind PgBouncer, on a PostgreSQL that has a synchronous standby."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from random import Random

from chaos.audit import Stored
from chaos.failure import Failure
from chaos.load import Load
from chaos.on_postgres import MAX_OUTAGE_SECONDS, read_events
from chaos.stage import Fault, Stage, Strike
from testbed.pgbouncer import PgBouncer
from testbed.postgres import PostgresServer

_WAITING = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
_COUNT = "SELECT count(*) FROM sequencer.plog"
# Long enough for a writer to read an event back, and to tell its callers if it is so careless.
_TEMPTATION_SECONDS = 1.5


class OnStandby(Stage):
    name = "standby"
    default_numbers = 100_000
    default_faults = 50

    def __init__(self, stack: ExitStack, random: Random) -> None:
        super().__init__(stack, random)
        self._stack = stack
        self._primary = stack.enter_context(PostgresServer({"synchronous_commit": "local"}))
        self._primary.set("synchronous_standby_names", "*")
        self._standby = self._new_standby()
        self._pooler = stack.enter_context(PgBouncer(self._primary))
        self.log = self._pooler.url
        self.description = (
            "embedded writers, PgBouncer in transaction mode, PostgreSQL with a synchronous standby"
        )
        self.faults = [
            Fault("pooler killed", "its launch", self._kill_pooler),
            Fault("standby killed", "its launch; includes its recovery", self._kill_standby),
            Fault("failover", "the standby's launch; includes making a new one", self._fail_over),
            self.writer_killed(),
        ]

    def read_log(self) -> Iterator[Stored]:
        return read_events(self._primary.url)

    def _new_standby(self) -> PostgresServer:
        standby = self._stack.enter_context(PostgresServer(standby_of=self._primary))
        self._primary.wait_for_standby()
        return standby

    @contextmanager
    def _kill_pooler(self, load: Load) -> Iterator[Strike]:
        at = load.busy_moment()
        self._pooler.kill()
        time.sleep(self.random.uniform(0, MAX_OUTAGE_SECONDS))
        launched = time.monotonic()
        self._pooler.start()
        yield Strike(at, launched)

    @contextmanager
    def _kill_standby(self, load: Load) -> Iterator[Strike]:
        at = self._leave_primary_alone(load)
        launched = time.monotonic()
        self._standby.start()
        yield Strike(at, launched)

    @contextmanager
    def _fail_over(self, load: Load) -> Iterator[Strike]:
        """The standby that takes over lacks events that the primary has shown to the writers."""
        at = self._leave_primary_alone(load)
        self._primary.kill()
        self._primary.start()
        time.sleep(_TEMPTATION_SECONDS)
        shown = self._primary.sql(_COUNT)
        self._primary.close()
        launched = time.monotonic()
        self._primary = self._pooler.server = self._standby
        self._primary.start()
        self._primary.promote()
        if self._primary.sql(_COUNT) >= shown:
            raise Failure("the standby had every event")
        self._standby = self._new_standby()
        self._pooler.kill()
        self._pooler.start()
        yield Strike(at, launched)

    def _leave_primary_alone(self, load: Load) -> float:
        """Kill the standby, and cancel the commits' waits for it. Returns the time of its death."""
        at = load.busy_moment()
        self._standby.kill()
        self._primary.wait_for(f"EXISTS (SELECT {_WAITING})")
        until = time.monotonic() + _TEMPTATION_SECONDS
        while time.monotonic() < until:
            self._primary.sql(f"SELECT pg_cancel_backend(pid) {_WAITING}")
            time.sleep(0.1)
        return at
