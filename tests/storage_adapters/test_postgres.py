"""What PostgreSQL does beyond the contracts: faults, rights, turns and server settings."""

import asyncio
import socket
import subprocess
import sys
import traceback
import uuid
from contextlib import AsyncExitStack, suppress

import psycopg
import pytest

import sequencer
from storage_adapters.errors import (
    InvalidInput,
    LogMismatch,
    LogNotFound,
    NewerFormat,
    OutcomeUnknown,
    StorageError,
    StorageFull,
    Unavailable,
)
from storage_adapters.ports import PAGE_ITEMS, START, Access, Checkpoint, Flush, Options, Snapshot
from storage_adapters.urls import open_log, open_storage, open_store
from testbed.postgres import PostgresServer
from tests.support.chains import chain, read_all

pytestmark = pytest.mark.servers

FLUSH = Flush(base=Checkpoint(), to=Checkpoint(2), changes={"a": b"1"})


@pytest.fixture(scope="module")
def server():
    """With the least helpful defaults that a real server might have."""
    config = {"default_transaction_isolation": "serializable", "synchronous_commit": "off"}
    with PostgresServer(config) as server:
        yield server


def sql(url, statement):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


def new_database(server, clause=""):
    database = f"db_{uuid.uuid4().hex}"
    sql(server.url, f"CREATE DATABASE {database} {clause}")
    return server.url.removesuffix("postgres") + database


@pytest.fixture
def url(server):
    yield (url := new_database(server))
    # Files that a checkpoint has synced are slow to delete, so these go before the next one.
    sql(server.url, f"DROP DATABASE {url.rpartition('/')[2]} WITH (FORCE)")


@pytest.fixture
async def opened():
    async with AsyncExitStack() as stack:

        async def opened(opener, url, **options):
            adapter = await opener(url, Options(**options))
            stack.push_async_callback(adapter.close)
            return adapter

        yield opened


class Proxy:
    """Passes bytes to the server, until told to lose the next reply or hold the next request."""

    def __init__(self, port):
        self.port, self.fault, self.tasks = port, None, []
        self.release, self.delivered = asyncio.Event(), asyncio.Event()

    async def serve(self, from_client, to_client):
        self.tasks.append(asyncio.current_task())
        from_server, to_server = await asyncio.open_connection("127.0.0.1", self.port)
        held = False

        async def requests():
            nonlocal held
            while data := await from_client.read(65536):
                if self.fault == "hold request":
                    self.fault, held = None, True
                    to_client.close()
                    await self.release.wait()
                to_server.write(data)

        sending = asyncio.create_task(requests())
        self.tasks.append(sending)
        try:
            with suppress(ConnectionError, asyncio.CancelledError):
                while data := await from_server.read(65536):
                    if held or (self.fault == "lose reply" and b"INSERT 0" in data):
                        self.fault = None
                        self.delivered.set()
                        break
                    to_client.write(data)
        finally:
            to_client.close()
            to_server.close()


@pytest.fixture
async def proxy(server, url):
    proxy = Proxy(server.port)
    async with await asyncio.start_server(proxy.serve, "127.0.0.1", 0) as listener:
        proxy.url = url.replace(f":{server.port}/", f":{listener.sockets[0].getsockname()[1]}/")
        yield proxy
        for task in proxy.tasks:
            task.cancel()
        await asyncio.gather(*proxy.tasks, return_exceptions=True)


def before_insert(url, table, body):
    sql(
        url,
        f"""CREATE FUNCTION hook() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN {body}; RETURN NEW; END $$;
        CREATE TRIGGER hook BEFORE INSERT ON sequencer.{table}
            FOR EACH ROW EXECUTE FUNCTION hook()""",
    )


def told(raised):
    return "".join(traceback.format_exception(raised.value.with_traceback(None)))


async def test_many_can_create_the_schema_at_once(url, opened):
    logs = [opened(open_log, url, name=f"app-{index % 2}") for index in range(6)]
    await asyncio.gather(*logs, *[opened(open_store, url) for _ in range(6)])
    assert sql(url, "SELECT name FROM sequencer.logs ORDER BY 1") == [("app-0",), ("app-1",)]


async def test_a_reader_creates_and_changes_nothing(url, opened):
    with pytest.raises(LogNotFound):
        await opened(open_log, url, access=Access.READ)
    store = await opened(open_store, url, access=Access.READ)
    assert (await store.bind(3), await store.read(0, ["a"])) == (3, Snapshot())
    assert sql(url, "SELECT 1 FROM pg_namespace WHERE nspname = 'sequencer'") == []
    await opened(open_log, url)
    await (await opened(open_store, url, access=Access.READ)).bind(3)
    with pytest.raises(StorageError, match="read-only"):
        await (await opened(open_log, url, access=Access.READ)).append(0, START, chain(1))
    assert sql(url, "SELECT 1 FROM sequencer.stores UNION SELECT 1 FROM sequencer.plog") == []


async def test_no_ddl_right_is_needed_once_the_schema_exists(url, opened):
    sql(url, "CREATE ROLE app LOGIN PASSWORD 'p@s/s#?'")
    limited = "postgresql://app:p@s%2Fs#%3F@" + url.partition("@")[2]
    with pytest.raises(StorageError, match="denies"):
        await opened(open_log, limited)
    await opened(open_log, url, name="first")
    sql(
        url,
        """GRANT USAGE ON SCHEMA sequencer TO app;
        GRANT SELECT, INSERT ON ALL TABLES IN SCHEMA sequencer TO app;
        GRANT UPDATE, DELETE ON sequencer.stores, sequencer.checkpoints, sequencer.state TO app""",
    )
    assert await (await opened(open_log, limited)).append(0, START, chain(1))
    store = await opened(open_store, limited)
    assert (await store.bind(1), await store.flush(0, FLUSH)) == (1, FLUSH.outcome)


@pytest.mark.parametrize(
    "loss",
    [
        "TABLE sequencer.state",
        "TABLE sequencer.checkpoints CASCADE",
        "TABLE sequencer.stores, sequencer.checkpoints, sequencer.state CASCADE",
        "FUNCTION sequencer.flush",
    ],
)
async def test_a_store_that_loses_a_part_heals_under_its_writers(url, loss):
    async def take(seq):
        return [await seq.next(workspace, "ticket") for workspace in "abc"]

    eager = {"cache_size": 1, "max_unflushed_events": 1}
    async with sequencer.connect(url, **eager) as one, sequencer.connect(url, **eager) as other:
        assert (await take(one), await take(other)) == ([1] * 3, [2] * 3)
        sql(url, f"DROP {loss}")
        assert (await take(other), await take(one)) == ([3] * 3, [4] * 3)
    assert sql(url, "SELECT partitions FROM sequencer.stores") == [(1,)]
    assert sql(url, "SELECT next_offset FROM sequencer.checkpoints") == [(13,)]


async def test_values_do_not_outlive_their_checkpoint_and_a_reader_mends_nothing(url, opened):
    store, reader = await opened(open_store, url), await opened(open_store, url, access=Access.READ)
    await store.flush(0, FLUSH)
    sql(url, "DROP TABLE sequencer.checkpoints CASCADE")
    assert await reader.read(0, ["a"]) == Snapshot()
    assert sql(url, "SELECT to_regclass('sequencer.checkpoints')") == [(None,)]
    await store.flush(0, Flush(base=Checkpoint(), to=Checkpoint(2), changes={}))
    assert await reader.read(0, ["a"]) == Snapshot(Checkpoint(2))


@pytest.mark.parametrize("loss", ["TABLE sequencer.plog", "SCHEMA sequencer CASCADE"])
async def test_the_tables_of_a_log_are_never_made_anew(url, opened, loss):
    log, store = await opened(open_log, url), await opened(open_store, url)
    sql(url, f"DROP {loss}")
    assert await store.flush(0, FLUSH) == FLUSH.outcome
    with pytest.raises(LogMismatch, match="lost the sequencer's tables"):
        await log.append(0, START, chain(1))


async def test_newer_formats_are_refused(url, opened):
    await opened(open_store, url)
    sql(url, "UPDATE sequencer.stores SET format = 2")
    with pytest.raises(NewerFormat, match="the store"):
        await opened(open_store, url)
    sql(url, "UPDATE sequencer.schema_format SET version = 2")
    with pytest.raises(NewerFormat, match="the schema"):
        await opened(open_log, url)


@pytest.mark.parametrize(("encoding", "kind"), [("UTF8", str), ("LATIN1", bytes)])
async def test_events_are_exact_in_any_encoding_and_text_in_utf8(server, opened, encoding, kind):
    url = new_database(server, f"ENCODING '{encoding}' TEMPLATE template0")
    log, entries = await opened(open_log, url), chain(1, workspace="雪\\é\x00")
    await log.append(0, START, entries)
    assert await read_all(log) == entries
    assert type(sql(url, "SELECT event FROM sequencer.plog")[0][0]) is kind


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    ("setting", "used"),
    [("off", "on"), ("local", "on"), ("remote_write", "on"), ("remote_apply", "remote_apply")],
)
async def test_an_append_commits_synchronously(url, opened, setting, used, overwrite):
    log = await opened(open_log, f"{url}?options=-c%20synchronous_commit%3D{setting}")
    before_insert(url, "plog", "NEW.digest = current_setting('synchronous_commit')")
    await log.append(0, START, chain(1), overwrite=overwrite)
    assert (await log.head(0)).digest == used


async def test_a_reply_lost_at_commit_is_unknown_and_a_resend_settles_it(proxy, url, opened):
    log, entries = await opened(open_log, proxy.url), chain(2)
    proxy.fault = "lose reply"
    with pytest.raises(OutcomeUnknown):
        await log.append(0, START, entries)
    assert await log.append(0, START, entries) == Checkpoint.after(entries[-1])
    assert await read_all(log) == entries


async def test_an_append_in_doubt_never_gives_way_since_it_may_still_land(proxy, url, opened):
    log, rival = await opened(open_log, proxy.url), await opened(open_log, url)
    head = await log.append(0, START, chain(1))
    entries = chain(1, head)
    proxy.fault = "hold request"
    with pytest.raises(OutcomeUnknown):
        await log.append(0, head, entries)
    async with rival.turn(0):
        assert await log.append(0, head, entries)
    proxy.release.set()
    await proxy.delivered.wait()
    assert await read_all(rival, first=head.offset) == entries


async def test_a_restart_costs_no_error_and_an_outage_is_not_unknown(server, url, opened):
    log, store = await opened(open_log, url), await opened(open_store, url)
    server.stop()
    server.start()
    head = await log.append(0, START, chain(1))
    assert await store.flush(0, FLUSH) == FLUSH.outcome
    server.stop()
    try:
        with pytest.raises(Unavailable):
            await log.append(0, head, chain(1, head))
    finally:
        server.start()
    assert await log.head(0) == head


async def test_calls_to_a_frozen_server_end(server, url, opened):
    log = await opened(open_log, url, timeout_seconds=1)
    patient = await opened(open_store, url, timeout_seconds=600)
    server.freeze()
    try:
        with pytest.raises(OutcomeUnknown, match="within 1 s"):
            await log.append(0, START, chain(1))
        cancelled, closed = (asyncio.create_task(patient.read(0, [])) for _ in range(2))
        await asyncio.sleep(0)
        cancelled.cancel()
        await asyncio.sleep(0)
        assert cancelled.cancelled()
        await patient.close()
        with pytest.raises(Unavailable, match="is closed"):
            await closed
    finally:
        server.thaw()
    assert await log.append(0, START, chain(1))


@pytest.mark.parametrize("table", ["plog", "state"])
async def test_a_full_disk_is_named_and_nothing_is_written(url, opened, table):
    log, store = await opened(open_log, url), await opened(open_store, url)
    before_insert(url, table, "RAISE disk_full")
    with pytest.raises(StorageFull):
        await (log.append(0, START, chain(1)) if table == "plog" else store.flush(0, FLUSH))
    assert (await log.head(0), await store.read(0, ["a"])) == (START, Snapshot())


async def test_an_append_gives_way_to_a_turn_on_its_own_partition(url, opened):
    log, rival = await opened(open_log, url, partitions=2), await opened(open_log, url)
    async with rival.turn(0):
        assert await log.append(0, START, chain(1)) is None
        assert await log.append(1, START, chain(1))
    assert await log.append(0, START, chain(1))


async def test_a_frozen_holder_loses_its_turn(url, opened):
    log, frozen = await opened(open_log, url), await opened(open_log, url)
    async with frozen.turn(0):
        async with log.turn(0):
            head = await log.append(0, START, chain(1))
        assert await log.append(0, head, chain(1, head))
    async with frozen.turn(0):
        assert await log.append(0, START, chain(1, writer="b")) is None


async def test_a_reader_that_is_cancelled_leaves_the_turns_append_alone(url, opened):
    log = await opened(open_log, url)
    head = await log.append(0, START, chain(1))
    async with log.turn(0):
        append = asyncio.create_task(log.append(0, head, chain(1, head)))
        reader = asyncio.create_task(log.require_durable(0, head))
        await asyncio.sleep(0)
        reader.cancel()
        assert await append


async def test_a_turn_gives_the_tail_only_if_that_is_whole(url, opened):
    log, entries = await opened(open_log, url), chain(PAGE_ITEMS + 1)
    await log.append(0, START, entries)
    for first, expected in [(1, None), (2, entries[1:])]:
        async with log.turn(0, first) as tail:
            assert tail == expected


async def test_a_turn_reads_on_its_own_session_and_outlives_it(url, opened):
    log = await opened(open_log, url)
    async with log.turn(0):
        holder = "SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()"
        [(pid,)] = await log.turns.read(holder, {})
        sql(url, f"SELECT pg_terminate_backend({pid}, 30000)")
        assert await log.append(0, START, chain(1))


async def test_a_turn_ends_before_a_wait_for_the_standby(url, opened):
    log, rival = await opened(open_log, url), await opened(open_log, url)
    head = await log.append(0, START, chain(1))
    async with log.turn(0):
        await log.require_durable(0, head)
        assert await rival.append(0, head, chain(1, head))


async def test_writers_that_take_turns_all_progress(url, opened):
    async def write(log, writer):
        head, turns = START, 0
        for _ in range(20):
            won = await log.append(0, head, chain(1, head, writer=writer))
            while not won:
                async with log.turn(0):
                    turns += 1
                    head = await log.head(0)
                    won = await log.append(0, head, chain(1, head, writer=writer))
            head = won
        return turns

    logs = [await opened(open_log, url) for _ in range(6)]
    turns = await asyncio.gather(*[write(log, str(index)) for index, log in enumerate(logs)])
    assert 0 < max(turns) <= 20  # No append needed a second turn.
    assert len(await read_all(logs[0])) == 120


async def test_a_log_its_store_and_their_turns_share_three_connections(url):
    async def work(partition):
        async with log.turn(partition):
            assert await log.append(partition, START, chain(1))
        assert await store.flush(partition, FLUSH) == await store.read(partition, [])

    mine = "datname = current_database() AND application_name = 'plog-sequencer'"
    async with open_storage(url, None, Options(partitions=40)) as (log, store):
        await asyncio.gather(*map(work, range(40)))
        assert sql(url, f"SELECT count(*) FROM pg_stat_activity WHERE {mine}") == [(3,)]


async def test_of_simultaneous_flushes_one_applies(url, opened):
    stores = [await opened(open_store, url) for _ in range(4)]
    base = Checkpoint()
    for offset in range(2, 12):
        flushes = [
            Flush(base=base, to=Checkpoint(offset, key), changes={key: b"%d" % offset})
            for key in "abcd"
        ]
        await asyncio.gather(*[s.flush(0, f) for s, f in zip(stores, flushes, strict=True)])
        seen = await stores[0].read(0, list("abcd"))
        base = seen.checkpoint
        assert [key for key, value in seen.values.items() if int(value) == offset] == [base.digest]


async def test_large_values_come_in_small_pages_and_clearing_frees_them(url, opened):
    store = await opened(open_store, url)
    changes = {f"big-{index}": b"x" * 100_000 for index in range(100)}
    await store.flush(0, Flush(base=Checkpoint(), to=Checkpoint(2), changes=changes))
    assert [len(page.values) async for page in store.scan(0)] == [42, 42, 16]
    await store.clear(0)
    assert sql(url, "SELECT 1 FROM sequencer.state") == []


@pytest.mark.parametrize(
    ("old", "new"), [("testbed-secret", "hunter2"), (":testbed-secret", ""), ("/db_", "/no_")]
)
async def test_a_refused_login_is_not_an_outage(url, opened, old, new):
    with pytest.raises(StorageError, match="refused the connection") as raised:
        await opened(open_log, url.replace(old, new))
    assert not isinstance(raised.value, Unavailable)
    assert "hunter2" not in told(raised)


@pytest.mark.parametrize("listening", [False, True])
@pytest.mark.parametrize("form", ["u:hun@t:er#2@{}/d", "u:hun%zz@{}", "{}?password=hun%40ter"])
async def test_an_unreachable_server_is_named_without_its_password(opened, form, listening):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listening:
            silent.listen()
        address = "{}:{}".format(*silent.getsockname())
        with pytest.raises(Unavailable, match=address) as raised:
            await opened(open_log, f"postgresql://{form.format(address)}", timeout_seconds=0.1)
    assert "hun" not in told(raised)


@pytest.mark.parametrize(
    ("query", "cause"),
    [("sslmod=require", "mean sslmode"), ("sslmode=x", "sslmode"), ("connect_timeout=x", "time")],
)
async def test_a_bad_option_is_refused_with_its_cause(server, opened, query, cause):
    with pytest.raises(InvalidInput, match=cause) as raised:
        await opened(open_log, f"{server.url}?{query}")
    assert server.password not in told(raised)


def test_without_the_driver_the_error_names_the_extra():
    script = "import sys; sys.modules['psycopg'] = None; import storage_adapters.postgres"
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "InvalidInput" in said
    assert 'pip install "plog-sequencer[postgres]"' in said
