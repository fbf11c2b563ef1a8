"""A log that is lost, goes back or gets a wrong verdict, beside the application's own table."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from random import Random

import psycopg

import sequencer
from chaos.audit import Audit
from chaos.journal import Line
from chaos.load import Load
from chaos.on_application import OnSqlalchemy, check_calls
from chaos.stage import Fault, Strike

_LATEST = """SELECT event::jsonb FROM sequencer.plog WHERE partition = 0
    ORDER BY plog_offset DESC LIMIT 30"""
_WAITING = "SELECT count(*) FROM pg_locks WHERE relation = 'invoice'::regclass AND NOT granted"
_CLASHES = "SELECT count(*) FROM sequencer.plog WHERE event LIKE '%found taken%'"
_LOSE = "DROP SCHEMA IF EXISTS sequencer CASCADE"
_GO_BACK = """TRUNCATE sequencer.checkpoints, sequencer.state;
    DELETE FROM sequencer.plog AS event WHERE plog_offset > (
        SELECT max(plog_offset) * 3 / 4 FROM sequencer.plog WHERE partition = event.partition)"""


class OnFence(OnSqlalchemy):
    """The log is wrong on purpose here, so the audit goes by the invoices alone."""

    name = "fence"
    default_numbers = 1_000
    default_faults = 12

    expected_errors = (*OnSqlalchemy.expected_errors, "LogMismatch", "LogDamaged")

    def __init__(self, stack: ExitStack, random: Random) -> None:
        super().__init__(stack, random)
        self.description += "; the log is made wrong"
        restarted = "the writers' start; includes passing over the taken numbers"
        self.faults = [
            Fault("log lost", restarted, partial(self._replace_log, _LOSE)),
            Fault("older log", restarted, partial(self._replace_log, _GO_BACK)),
            Fault("wrong verdict", "the clash that it causes", self._release_saved_numbers, 2),
        ]

    def audit(self, lines: Sequence[Line]) -> Audit:
        found, rows = Audit(), self._server.sql("SELECT tenant, counter, call FROM invoice")
        for number, copies in Counter((tenant, counter) for tenant, counter, _ in rows).items():
            if copies > 1:
                found.report("repeated", f"{copies} invoices have {number}")
        [(found.events,)] = self._server.sql("SELECT count(*) FROM sequencer.plog")
        return check_calls(found, rows, lines)

    @contextmanager
    def _replace_log(self, statement: str, load: Load) -> Iterator[Strike]:
        """As an operator does who restores the log alone, and knows nothing of the runbook."""
        at = load.busy_moment()
        load.busy_moment()
        for client in load.clients:
            client.kill()
        self._server.sql(statement)
        with sequencer.connect_blocking(self.log, partitions=self.partitions) as seq:
            seq.last_value("anybody", "ticket")  # A lost log is there again, and empty.
        before, started = self._clashes(), time.monotonic()
        for client in load.clients:
            client.start()
        self._wait_for_clash(load, before)
        yield Strike(at, started)

    @contextmanager
    def _release_saved_numbers(self, load: Load) -> Iterator[Strike]:
        """Tells the log that transactions were rolled back, while they wait to save an invoice."""
        at, before = load.busy_moment(), self._clashes()
        with (
            sequencer.connect_blocking(self.log, partitions=self.partitions) as seq,
            psycopg.connect(self.log) as blocker,
        ):
            blocker.execute("LOCK TABLE invoice IN SHARE MODE")
            callers = self.clients * self.callers_per_client
            self._server.wait_for(f"({_WAITING}) = {callers}")
            for (event,) in self._server.sql(_LATEST):
                for change in event.get("documents", ()):
                    if change["action"] == "reserve":
                        verdicts = [{"reservation_id": change["reservation"], "saved": False}]
                        payload = {"claims_table": change["claims_table"], "verdicts": verdicts}
                        seq.execute(event["workspace"], "documents.settle_claims", payload)
        self._wait_for_clash(load, before)
        yield Strike(at, time.monotonic())

    def _wait_for_clash(self, load: Load, before: int) -> None:
        load.wait_for("the fence to meet a number that is taken", lambda: self._clashes() > before)

    def _clashes(self) -> int:
        return int(self._server.sql(_CLASHES)[0][0])
