"""Numbers inside the application's transactions, audited against the application's own table."""

import json
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from random import Random

from chaos import sqlalchemy_client
from chaos.audit import Audit, Stored, audit
from chaos.journal import Line
from chaos.load import Load
from chaos.on_postgres import MAX_OUTAGE_SECONDS, OnPostgres
from chaos.selling import sequencer_settings
from chaos.stage import Fault, Strike
from sequencer.sqlalchemy import Numbers

_CLIENTS = "FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"
# The second, if a hook after a savepoint was the first to notice.
_LOST_CONNECTION = ("OperationalError", "PendingRollbackError")
_RECLAIM_SECONDS = 30.0


class OnSqlalchemy(OnPostgres):
    name = "sqlalchemy"
    default_numbers = 10_000
    default_faults = 50
    client_module = sqlalchemy_client.__name__
    framework = "SQLAlchemy"
    callers_per_client = 4
    expected_errors = (*OnPostgres.expected_errors, "Unavailable", *_LOST_CONNECTION)

    def __init__(self, stack: ExitStack, random: Random) -> None:
        super().__init__(stack, random)
        self.description = f"{self.framework}, with its tables and the log on one PostgreSQL"
        self.faults += [
            Fault("writer frozen", "SIGCONT", self._freeze),
            Fault("connections cut", "the first error after it", self._cut),
        ]
        self._engine = sqlalchemy_client.open_database(self.log)
        stack.callback(self._engine.dispose)
        sqlalchemy_client.metadata.create_all(self._engine)
        self._engine.dispose()

    def audit(self, lines: Sequence[Line]) -> Audit:
        self._server.wait_for(f"NOT EXISTS (SELECT {_CLIENTS})")  # The killed ones have ended.
        numbers = Numbers(**sequencer_settings(self.log, self.partitions, _RECLAIM_SECONDS))
        with closing(numbers):
            numbers.reclaim(self._engine)
        rows = self._server.sql("SELECT tenant, counter, call FROM invoice")
        return audit_invoices(list(self.read_log()), rows, lines)

    @contextmanager
    def _freeze(self, load: Load) -> Iterator[Strike]:
        victim = self.random.choice(load.clients)
        at = load.busy_moment()
        victim.freeze()
        time.sleep(self.random.uniform(MAX_OUTAGE_SECONDS / 3, MAX_OUTAGE_SECONDS))
        victim.thaw()
        yield Strike(at, time.monotonic())

    @contextmanager
    def _cut(self, load: Load) -> Iterator[Strike]:
        at = load.busy_moment()
        self._server.sql(f"SELECT pg_terminate_backend(pid) {_CLIENTS}")
        load.wait_for("an error", lambda: any(c.error and c.ended > at for c in load.lines))
        yield Strike(at, time.monotonic())


class OnDjango(OnSqlalchemy):
    """The two frameworks have the same claims table, so only the clients differ."""

    name = "django"
    client_module = "chaos.django_client"
    framework = "Django"


def audit_invoices(
    log: Sequence[Stored], rows: Sequence[tuple[str, int, str]], lines: Iterable[Line]
) -> Audit:
    """`rows` has each invoice's tenant, counter and call. This uses none of the product's code."""
    found = audit(log, [])
    saved = Counter((tenant, counter) for tenant, counter, _ in rows)
    ends = _last_actions(log, found)
    for number in saved.keys() | ends.keys():
        copies, end = saved[number], ends.get(number)
        if copies > 1:
            found.report("repeated", f"{copies} invoices have {number}")
        elif end != ("commit" if copies else "cancel"):
            found.report("lost", f"{copies} invoices have {number}, which ends with {end}")
    return check_calls(found, rows, lines)


def check_calls(found: Audit, rows: Sequence[tuple[str, int, str]], lines: Iterable[Line]) -> Audit:
    """Each call that was told a number has an invoice with it, and a refused one has none."""
    by_call = {call: counter for _, counter, call in rows}
    for line in lines:
        if line.outcome != "unknown" and by_call.get(line.call) != line.number:
            found.report("lost", f"call {line.call} got {line.number}, unlike its invoice")
        found.acknowledged += line.outcome == "acknowledged"
    found.documents, found.untold = found.acknowledged, len(rows) - found.acknowledged
    return found


def _last_actions(log: Iterable[Stored], found: Audit) -> dict[tuple[str, int], str]:
    """Also checks that each reservation takes the lowest counter that is free."""
    ends: dict[tuple[str, int], str] = {}
    highest: Counter[str] = Counter()
    free: dict[str, set[int]] = {}
    for stored in log:
        event = json.loads(stored.data)
        tenant = event["workspace"]
        released = free.setdefault(tenant, set())
        for change in event.get("documents", ()):
            if (counter := change.get("counter")) is None:
                continue
            if change["action"] == "reserve":
                if counter != (due := min(released, default=highest[tenant] + 1)):
                    found.report("hole", f"{tenant} reserves {counter}, where {due} is next")
                released.discard(counter)
                highest[tenant] = max(highest[tenant], counter)
            elif change["action"] == "cancel":
                released.add(counter)
            ends[tenant, counter] = change["action"]
    return ends
