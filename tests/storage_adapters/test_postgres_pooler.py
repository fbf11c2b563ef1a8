"""Through PgBouncer in transaction mode, everything works and the application notices nothing."""

import asyncio
import os

import psycopg
import pytest

import sequencer
from storage_adapters.errors import InvalidInput, StorageError, Unavailable
from storage_adapters.ports import START, Access, Options
from storage_adapters.postgres.driver import PostgresDriver
from storage_adapters.urls import open_log
from testbed.pgbouncer import PgBouncer
from tests.support.chains import chain

pytestmark = pytest.mark.servers

# PL/pgSQL's settings are listed only once something has loaded it.
SESSION = """SELECT pg_backend_pid(),
    ARRAY(SELECT name || '=' || setting FROM pg_settings
        WHERE name NOT LIKE 'plpgsql.%' ORDER BY name),
    ARRAY(SELECT name FROM pg_prepared_statements),
    ARRAY(SELECT objid FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())"""


async def test_the_applications_session_is_left_as_it_was(pooler, name):
    with (
        PgBouncer(pooler.server, {"default_pool_size": 1}) as single,
        psycopg.connect(single.url, autocommit=True) as application,
    ):
        before = application.execute(SESSION).fetchall()
        async with sequencer.connect(single.url, name=name) as seq:
            assert [await seq.next("acme", "ticket") for _ in range(8)] == [*range(1, 9)]
        async with sequencer.connect_admin(single.url, name=name) as admin:
            await admin.rebuild()
            await admin.verify()
        log = await open_log(single.url, Options(name=name))
        async with log.turn(0):
            pass
        assert await log.append(0, START, chain(1)) is None  # By an error of the server's.
        await log.close()
        assert application.execute(SESSION).fetchall() == before


@pytest.mark.parametrize("pooled", [False, True])
async def test_each_statement_has_our_settings_and_only_direct_ones_are_prepared(pooler, pooled):
    url = pooler.url if pooled else pooler.server.url
    connection = await PostgresDriver(url, Options(access=Access.READ)).connect()
    names = ["transaction_isolation", "transaction_read_only", "statement_timeout", "jit"]
    statement = "SELECT " + ", ".join(f"current_setting('{name}')" for name in names)
    try:
        for _ in range(3):
            assert await connection.rows(statement) == [("read committed", "on", "5s", "off")]
            with pytest.raises(psycopg.errors.DivisionByZero):
                await connection.rows("SELECT 1 / %(zero)s", {"zero": 0})
        prepared = await connection.rows("SELECT name FROM pg_prepared_statements")
        assert len(prepared) == (0 if pooled else 3)
    finally:
        await connection.close()


async def test_rival_writers_repeat_and_skip_nothing(pooler, name):
    async def write(url):
        async with sequencer.connect(url, name=name, partitions=2) as seq:
            return [(w, await seq.next(w, "ticket")) for _ in range(10) for w in "abcd"]

    told = await asyncio.gather(*map(write, [pooler.url] * 4 + [pooler.server.url]))
    everything = sorted(pair for pairs in told for pair in pairs)
    assert everything == [(w, number) for w in "abcd" for number in range(1, 51)]


async def test_a_turn_holds_others_off_until_its_holder_freezes(pooler, name):
    log, frozen = [await open_log(pooler.url, Options(name=name)) for _ in range(2)]
    try:
        async with frozen.turn(0):
            assert await log.append(0, START, chain(1)) is None
            async with log.turn(0):
                head = await log.append(0, START, chain(1))
            assert await log.append(0, head, chain(1, head))
    finally:
        await log.close()
        await frozen.close()


async def test_the_last_release_shares_the_database(pooler, release, name):
    program = f"""
import os, sequencer
async with sequencer.connect(os.environ["URL"], name="{name}") as seq:
    print(await seq.next("acme", "ticket"))"""
    async with sequencer.connect(pooler.url, name=name) as seq:
        assert await seq.next("acme", "ticket") == 1
        ran = release.run(program, env=os.environ | {"URL": pooler.server.url})
        assert (ran.stdout, ran.stderr) == ("2\n", "")
        assert await seq.next("acme", "ticket") == 3


@pytest.mark.parametrize(
    ("old", "new", "kind"),
    [
        ("testbed-secret", "hunter2", StorageError),
        ("//postgres", "//nobody", StorageError),
        ("/postgres?", "/missing?", StorageError),
        ("?", "?options=-c%20jit%3Don", InvalidInput),
    ],
)
async def test_a_refusal_by_the_pooler_is_not_an_outage(pooler, old, new, kind):
    with pytest.raises(kind) as raised:
        await open_log(f"{pooler.url}?".replace(old, new), Options())
    assert not isinstance(raised.value, Unavailable)
