"""A client process that saves invoices through SQLAlchemy, each with a number of one series."""

import time
from functools import partial
from random import Random

from sqlalchemy import Column, Engine, Integer, MetaData, Table, Text, create_engine
from sqlalchemy.orm import Session

from chaos.journal import Line, Orders
from chaos.selling import MAX_WORK_SECONDS, ROLLBACK_SHARE, SERIES, Sell, main, sequencer_settings
from sequencer.sqlalchemy import Numbers, claims_table

metadata = MetaData()
claims_table(metadata)
# It has no unique index, so that a repeat reaches the audit.
invoices = Table(
    "invoice", metadata, Column("tenant", Text), Column("counter", Integer), Column("call", Text)
)


def open_database(log: str) -> Engine:
    return create_engine(log.replace(":", "+psycopg:", 1))


def _sell(engine: Engine, numbers: Numbers, line: Line, random: Random) -> int | None:
    with Session(engine) as session:
        if random.random() < ROLLBACK_SHARE:
            savepoint = session.begin_nested()
            numbers.issue(session, line.workspace, SERIES)
            savepoint.rollback()
        counter = numbers.issue(session, line.workspace, SERIES).counter
        row = {"tenant": line.workspace, "counter": counter, "call": line.call}
        session.execute(invoices.insert(), row)
        time.sleep(random.uniform(0, MAX_WORK_SECONDS))
        if random.random() < ROLLBACK_SHARE:
            return None
        session.commit()
        return counter


def _open_shop(orders: Orders) -> Sell:
    numbers = Numbers(**sequencer_settings(orders.log, orders.partitions, orders.timeout_seconds))
    return partial(_sell, open_database(orders.log), numbers)


if __name__ == "__main__":
    main(_open_shop)
