"""Every wait outside the application's own connection ends, with an error that names its cause."""

import asyncio
import threading
import time
from contextlib import closing

import psycopg
import pytest
from sqlalchemy import create_engine
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session
from sqlalchemy.pool import NullPool

import sequencer
from sequencer.orm import deadline
from sequencer.sqlalchemy import Numbers
from testbed.pgbouncer import PgBouncer
from tests.orm.claims.test_protocol import BOTH, intercepting
from tests.orm.shops import SETTINGS, inside
from tests.orm.sqlalchemy_shop import metadata, with_driver

IMPATIENT = SETTINGS | {"timeout_seconds": 0.5}


@pytest.fixture
def pool_of_one(pooler, name):
    """The URL of a new database with the tables, behind a PgBouncer with a single session."""
    database = name.replace("-", "_")
    pooler.server.sql(f"CREATE DATABASE {database}")
    with PgBouncer(pooler.server, {"default_pool_size": 1}) as small:
        url = f"{small.url.rpartition('/')[0]}/{database}"
        metadata.create_all(create_engine(with_driver(url), poolclass=NullPool))
        yield url


@pytest.mark.servers
def test_a_pool_without_room_for_the_log_is_named(pool_of_one):
    engine = create_engine(with_driver(pool_of_one), poolclass=NullPool)
    with closing(Numbers(pool_of_one, **IMPATIENT)) as numbers:
        numbers.reclaim(engine)
        with Session(engine) as session, pytest.raises(sequencer.Busy, match="pool is full"):
            numbers.issue(session, "acme", "invoice")  # The table's first number.
        with closing(Numbers("memory://", **SETTINGS)) as direct:
            with engine.begin() as connection:
                identity = '{"format": 1, "identity": "a", "schema": "public"}'
                connection.exec_driver_sql(
                    f"INSERT INTO sequencer_claim VALUES ('table', '', '{identity}', NULL, 0) "
                    "ON CONFLICT DO NOTHING"
                )
            with Session(engine) as session, session.begin():
                assert direct.issue(session, "acme", "invoice").counter == 1
        with (
            Session(engine) as session,
            pytest.raises(sequencer.SequencerError, match="Give the log a pool of its own"),
        ):
            numbers.issue(session, "acme", "invoice")


@pytest.mark.servers
async def test_a_full_pool_holds_up_no_async_session_either(pool_of_one):
    engine = create_async_engine(with_driver(pool_of_one), poolclass=NullPool)
    before = asyncio.all_tasks()
    with closing(Numbers("memory://", **IMPATIENT)) as numbers:
        async with AsyncSession(engine) as session:
            with pytest.raises(sequencer.Busy, match="pool is full"):
                await numbers.issue_async(session, "acme", "invoice")
    await asyncio.gather(*asyncio.all_tasks() - before, return_exceptions=True)


@inside(*BOTH)
def test_a_savepoint_is_rolled_back_while_vacuum_full_waits_for_the_transaction(shop):
    if not shop.url.startswith("postgres"):
        return
    waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'relation'"
    with (
        psycopg.connect(shop.url, autocommit=True) as operator,
        psycopg.connect(shop.url, autocommit=True) as observer,
    ):
        vacuum = threading.Thread(target=operator.execute, args=["VACUUM FULL sequencer_claim"])
        with shop.atomic():
            shop.sell()
            with shop.rolled_back():
                shop.issue()
                vacuum.start()
                while observer.execute(
                    f"{waiting} AND datname = current_database()"
                ).fetchone() == (0,):
                    time.sleep(0.005)
            assert shop.sell() == "INV-2"
        vacuum.join()
    shop.audit(2)


def test_calls_that_never_return_are_not_started_without_end(monkeypatch):
    monkeypatch.setattr(deadline, "_left_behind", [])
    release, started = threading.Event(), []

    def hang():
        started.append(threading.current_thread())
        release.wait()

    for _ in range(deadline._MAX_LEFT_BEHIND + 3):
        with pytest.raises(deadline.Overdue):
            deadline.call_within(0.001, hang)
    release.set()
    for thread in list(deadline._left_behind):
        thread.join()
    assert len(started) == deadline._MAX_LEFT_BEHIND
    assert deadline.call_within(5, lambda: "again") == "again"


@inside(*BOTH, cases=[("Busy",), ("Unavailable",)])
def test_a_log_that_is_out_of_reach_is_waited_for_once(shop, error):
    def refuse(operation):
        sent.append(operation)
        raise getattr(sequencer, error)("no session is free")

    sent = []
    with intercepting(shop, refuse), pytest.raises(getattr(sequencer, error)), shop.atomic():
        shop.sell()
    assert len(sent) == 1
