"""What is SQLAlchemy's own: async sessions, pools, Alembic and URLs."""

import asyncio
import runpy
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import httpx
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import create_engine, event, select, text
from sqlalchemy.exc import IntegrityError
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import Session

import sequencer
from sequencer.sqlalchemy import Numbers
from testbed.shared_writers import shared_writers
from tests.orm.shops import SETTINGS, Rollback, create_mariadb, new_name
from tests.orm.sqlalchemy_shop import metadata, sales, with_driver

ASYNC_DRIVERS = {"sqlite": "aiosqlite", "postgresql": "psycopg", "mysql": "aiomysql"}


@pytest.fixture
def numbers(url_of):
    with closing(Numbers(url_of("sqlite").replace(":", "+pysqlite:", 1), **SETTINGS)) as numbers:
        yield numbers


@pytest.fixture
def engine(tmp_path):
    engine = create_engine(f"sqlite:///{tmp_path}/shop.db")
    metadata.create_all(engine)
    yield engine
    engine.dispose()


def statuses(numbers):
    return [each.status for each in numbers.connection.documents.numbers("acme", "invoice")]


def test_the_shared_writer_commits_and_releases_numbers(engine, url_of):
    with (
        shared_writers() as writers,
        closing(Numbers(url_of("sqlite"), shared_writer=True, **SETTINGS)) as numbers,
    ):
        counters = []
        for end in (Session.commit, Session.rollback, Session.commit):
            with Session(engine) as session:
                counters.append(numbers.issue(session, "acme", "invoice").counter)
                end(session)
        assert (counters, statuses(numbers)) == ([1, 2, 2], ["committed"] * 2)
        assert len(writers.serving) == 1


async def test_async_sessions_that_use_up_their_pool_leave_no_gap(new_database, numbers):
    scheme, _, rest = new_database().partition(":")
    url = f"{scheme}+{ASYNC_DRIVERS[scheme]}:{rest}"
    engine = create_async_engine(url, pool_size=2, max_overflow=0)
    sessions = async_sessionmaker(engine)

    async def sell(fails=False):
        with suppress(Rollback):
            async with sessions.begin() as session:
                await session.execute(sales.insert().values(tenant="begun"))
                with suppress(Rollback):
                    async with session.begin_nested():
                        await numbers.issue_async(session, "acme", "invoice")
                        raise Rollback
                number = await numbers.issue_async(session, "acme", "invoice")
                await session.execute(sales.insert().values(tenant="acme", number=number.value))
                if fails:
                    raise Rollback

    try:
        async with engine.begin() as connection:
            await connection.run_sync(metadata.create_all)
        await asyncio.gather(*(sell(fails=n % 3 == 0) for n in range(9)))
        for _ in range(3):
            await sell()
        async with sessions() as session:
            saved = await session.scalars(select(sales.c.number).where(sales.c.tenant == "acme"))
            with pytest.raises(sequencer.UsageError, match="issue_async"):
                numbers.issue(session, "acme", "invoice")
        async with engine.connect() as connection:
            assert await connection.run_sync(numbers.reclaim) == 0
    finally:
        await engine.dispose()
    assert sorted(saved) == [f"INV-{n}" for n in range(1, 10)]
    assert statuses(numbers) == ["committed"] * 9


def test_autocommit_is_refused_and_alembic_sees_the_table(new_database, numbers):
    engine = create_engine(with_driver(new_database()), isolation_level="AUTOCOMMIT")
    with engine.connect() as connection:
        wanted = compare_metadata(MigrationContext.configure(connection), metadata)
        assert ("add_table", "sequencer_claim") in [(what, it.name) for what, it in wanted]
        metadata.create_all(connection)
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []
    with Session(engine) as session, pytest.raises(sequencer.UsageError, match="AUTOCOMMIT"):
        numbers.issue(session, "acme", "invoice")
    engine.dispose()


def test_a_commit_inside_an_outer_transaction_keeps_nothing(engine, numbers):
    with engine.connect() as connection, connection.begin() as outer:
        for value in ("INV-1", "INV-2"):
            with Session(connection) as session, session.begin():
                assert numbers.issue(session, "acme", "invoice").value == value
        assert statuses(numbers) == ["reserved"] * 2
        outer.rollback()
    assert numbers.reclaim(engine) == 2
    assert statuses(numbers) == ["cancelled"] * 2


def test_a_long_lived_connection_settles_its_earlier_transactions(engine, numbers):
    with engine.connect() as connection:
        for value, saves in [("INV-1", True), ("INV-2", False), ("INV-2", True), ("INV-3", True)]:
            with connection.begin() as outer, Session(connection) as session:
                assert numbers.issue(session, "acme", "invoice").value == value
                session.commit()
                outer.commit() if saves else outer.rollback()
    assert statuses(numbers) == ["committed", "committed", "reserved"]


def test_two_numbers_objects_in_one_transaction_share_its_rollback(engine, numbers, url_of):
    with closing(Numbers(url_of("sqlite"), **SETTINGS)) as second, Session(engine) as session:
        assert [each.issue(session, "acme", "ordered").counter for each in (numbers, second)] == [
            1,
            2,
        ]
        session.rollback()
        assert second.issue(session, "acme", "ordered").counter == 1


def test_a_session_on_the_pools_last_connection_settles_at_its_commit(new_database, numbers):
    engine = create_engine(with_driver(new_database()), pool_size=1, max_overflow=0, pool_timeout=0)
    metadata.create_all(engine)
    with engine.connect() as connection, Session(connection) as session:
        numbers.issue(session, "acme", "invoice")
        session.commit()
        assert not connection.in_transaction()
    engine.dispose()
    assert statuses(numbers) == ["committed"]


@pytest.fixture
def mariadb_engine(mariadb):
    impatient = {"init_command": "SET innodb_lock_wait_timeout = 1"}
    engine = create_engine(with_driver(create_mariadb(mariadb, new_name())), connect_args=impatient)
    metadata.create_all(engine)
    yield engine
    engine.dispose()


@pytest.mark.servers
def test_an_isolation_level_that_shows_uncommitted_claims_is_refused(mariadb_engine, numbers):
    dirty = mariadb_engine.execution_options(isolation_level="READ UNCOMMITTED")
    with Session(mariadb_engine) as holder, Session(dirty) as reader:
        numbers.issue(holder, "acme", "invoice")
        with pytest.raises(sequencer.UsageError, match="READ UNCOMMITTED"):
            numbers.issue(reader, "acme", "invoice")
    assert statuses(numbers) == ["cancelled"]


@pytest.mark.servers
def test_an_objects_claim_blocks_no_other_under_repeatable_read(mariadb_engine, numbers):
    with Session(mariadb_engine) as first, Session(mariadb_engine) as second:
        assert numbers.issue(first, "acme", "invoice", object_ref=("order", 1)).counter == 1
        assert numbers.issue(second, "acme", "invoice").counter == 2
        assert numbers.issue(second, "acme", "ordered", object_ref=("order", 2)).counter == 1


def test_the_release_refuses_to_reclaim_a_claimed_number(engine, url_of, release):
    log = url_of("sqlite")
    with closing(Numbers(log, reservation_ttl_seconds=0.001, **SETTINGS)) as numbers:
        with Session(engine) as session, session.begin():
            numbers.issue(session, "acme", "invoice")
            refused = release.cli("--log", log, "documents", "reclaim")
        assert "format version 2" in refused.stderr
        assert statuses(numbers) == ["committed"]


def test_fields_are_printed_and_the_log_needs_a_file_of_its_own(engine, numbers):
    with Session(engine) as session, closing(Numbers(engine.url)) as in_the_same_file:
        assert numbers.issue(session, "acme", "till", fields={"branch": "N1"}).value == "T/N1/1"
        with pytest.raises(sequencer.InvalidInput, match="cannot share"):
            in_the_same_file.issue(session, "acme", "till")


async def test_the_fastapi_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/fastapi_invoices.py"))
    api = example["api"]
    client = httpx.AsyncClient(transport=httpx.ASGITransport(api), base_url="http://shop")
    with closing(example["numbers"]):
        async with example["lifespan"](api), client:
            posts = [await client.post(f"/orgs/acme/invoices?total={n}") for n in (5, -1, 7)]
    assert [post.json().get("number") for post in posts] == ["INV-0001", None, "INV-0002"]


@pytest.mark.parametrize("connections", [1, 2])
def test_after_a_failed_commit_on_sqlite_the_number_follows_the_row(tmp_path, numbers, connections):
    engine = create_engine(f"sqlite:///{tmp_path}/shop.db", pool_size=connections, max_overflow=0)
    event.listen(engine, "connect", lambda driver, _: driver.execute("PRAGMA foreign_keys = ON"))
    metadata.create_all(engine)
    with ExitStack() as stack:
        [first, *_] = (stack.enter_context(engine.begin()) for _ in range(connections))
        first.exec_driver_sql("CREATE TABLE customer (id INTEGER PRIMARY KEY)")
        deferred = "REFERENCES customer DEFERRABLE INITIALLY DEFERRED"
        first.exec_driver_sql(f"CREATE TABLE bill (number, customer {deferred})")

    def sell(customer):
        with Session(engine) as session:
            row = {"n": numbers.issue(session, "acme", "invoice").value, "c": customer}
            session.execute(text("INSERT INTO bill VALUES (:n, :c)"), row)
            session.commit()

    sell(None)
    with pytest.raises(IntegrityError):
        sell(7)
    for _ in range(3):
        sell(None)
    with engine.connect() as connection:
        assert connection.scalars(text("SELECT number FROM bill")).all() == [
            f"INV-{n}" for n in range(1, 5)
        ]
    engine.dispose()
    assert statuses(numbers) == ["committed"] * 4
