"""A client process that saves invoices through SQLAlchemy, each with a number of one series."""

import logging
import os
import sys
import time
from itertools import count
from random import Random
from threading import Thread

import msgspec
from sqlalchemy import Column, Engine, Integer, MetaData, Table, Text, create_engine
from sqlalchemy.orm import Session

from chaos.client import workspaces_in
from chaos.journal import Line, Orders
from sequencer.sqlalchemy import Numbers, claims_table

SERIES = "invoice"
# Shorter than a freeze, so that others try to settle the claims of open transactions.
_TTL_SECONDS = 0.2
_MAX_WORK_SECONDS = 0.01
_ROLLBACK_SHARE = 0.1
_PAUSE_SECONDS = 0.05

metadata = MetaData()
claims_table(metadata)
# It has no unique index, so that a repeat reaches the audit.
invoices = Table(
    "invoice", metadata, Column("tenant", Text), Column("counter", Integer), Column("call", Text)
)


def open_database(log: str) -> Engine:
    return create_engine(log.replace(":", "+psycopg:", 1))


def open_numbers(log: str, partitions: int, timeout_seconds: float) -> Numbers:
    return Numbers(
        log,
        partitions=partitions,
        timeout_seconds=timeout_seconds,
        reservation_ttl_seconds=_TTL_SECONDS,
        series={SERIES: {"format": "I-{0}"}},
    )


def _sell(session: Session, numbers: Numbers, line: Line, random: Random) -> int | None:
    """Returns the number, if the transaction committed."""
    if random.random() < _ROLLBACK_SHARE:
        savepoint = session.begin_nested()
        numbers.issue(session, line.workspace, SERIES)
        savepoint.rollback()
    counter = numbers.issue(session, line.workspace, SERIES).counter
    row = {"tenant": line.workspace, "counter": counter, "call": line.call}
    session.execute(invoices.insert(), row)
    time.sleep(random.uniform(0, _MAX_WORK_SECONDS))
    if random.random() < _ROLLBACK_SHARE:
        return None
    session.commit()
    return counter


def _keep_selling(
    journal: int, orders: Orders, caller: int, engine: Engine, numbers: Numbers
) -> None:
    tenant = workspaces_in(caller % orders.partitions, orders.partitions)[0]
    for serial in count(orders.serials[caller]):
        line = Line("unknown", orders.client, caller, serial, tenant, SERIES, time.monotonic(), 0)
        # The call that a killed predecessor had under way may have saved its invoice.
        if not (orders.successor and serial == orders.serials[caller]):
            try:
                with Session(engine) as session:
                    random = Random(f"{orders.seed} {line.call}")
                    line.number = _sell(session, numbers, line, random)
                line.outcome = "acknowledged" if line.number else "refused"
            except Exception as error:
                line.error, line.message = type(error).__name__, str(error)[:300]
                time.sleep(_PAUSE_SECONDS)
        line.ended = time.monotonic()
        os.write(journal, msgspec.json.encode(line) + b"\n")


def main(journal: int, orders: Orders) -> None:
    engine = open_database(orders.log)
    numbers = open_numbers(orders.log, orders.partitions, orders.timeout_seconds)
    callers = [
        Thread(target=_keep_selling, args=(journal, orders, caller, engine, numbers))
        for caller in range(len(orders.serials))
    ]
    for caller in callers:
        caller.start()
    for caller in callers:
        caller.join()


if __name__ == "__main__":
    logging.basicConfig(format="%(asctime)s %(message)s")
    main(int(sys.argv[1]), msgspec.json.decode(sys.argv[2], type=Orders))
