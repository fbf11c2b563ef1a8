"""With a synchronous standby, nobody is told of an event that a failover can take away."""

import asyncio
from contextlib import AsyncExitStack, ExitStack, aclosing, suppress

import pytest

import sequencer
from storage_adapters.errors import LogMismatch, OutcomeUnknown, StorageError, Unavailable
from storage_adapters.ports import START, Access, Checkpoint, Options
from storage_adapters.urls import open_log
from testbed.pgbouncer import PgBouncer
from testbed.postgres import PostgresServer
from tests.support.chains import chain

pytestmark = pytest.mark.servers

WAITING = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
HASTY = {"timeout_seconds": 0.6, "storage_timeout_seconds": 0.4, "retry_interval_seconds": 0.05}


class Pair:
    """A primary whose defaults neither wait for its standby nor warn, and that standby."""

    def __init__(self, stack):
        config = {"synchronous_commit": "local", "client_min_messages": "error"}
        self.primary = stack.enter_context(PostgresServer(config))
        self.standby = stack.enter_context(PostgresServer(standby_of=self.primary))
        self.pooler = stack.enter_context(PgBouncer(self.primary))

    def attach(self):
        self.primary.set("synchronous_standby_names", "*")
        self.standby.start()
        self.primary.wait_for_standby()

    async def interrupt(self, how):
        """Make the commit that waits for the standby visible without it."""
        await asyncio.to_thread(self.primary.wait_for, f"EXISTS (SELECT {WAITING})")
        if how == "restart":
            self.primary.kill()
            self.primary.start()
        else:
            self.primary.sql(f"SELECT pg_{how}_backend(pid) {WAITING}")

    async def cancel_waits_of(self, call):
        """The result of `call`, none of whose commits is left to wait for the standby."""
        task = asyncio.ensure_future(call)
        while not (await asyncio.wait([task], timeout=0.05))[0]:
            self.primary.sql(f"SELECT pg_cancel_backend(pid) {WAITING}")
        return await task


@pytest.fixture(scope="module")
def servers():
    with ExitStack() as stack:
        yield Pair(stack)


@pytest.fixture
def pair(servers):
    servers.attach()
    return servers


@pytest.fixture
async def opened(name):
    async with AsyncExitStack() as stack:

        async def opened(url, **options):
            log = await open_log(url, Options(name=name, **options))
            stack.push_async_callback(log.close)
            return log

        yield opened


def append_locally(pair, name, entry):
    """As an append is left by a wait that was cut short."""
    pair.primary.sql(
        f"""INSERT INTO sequencer.plog (log, partition, plog_offset, digest, event)
        SELECT id, 0, {entry.offset}, '{entry.digest}', $${entry.data.decode()}$$
        FROM sequencer.logs WHERE name = '{name}'"""
    )
    return Checkpoint.after(entry)


@pytest.mark.parametrize(
    ("way", "how"),
    [("primary", "cancel"), ("pooler", "cancel"), ("pooler", "terminate"), ("primary", "restart")],
)
async def test_an_append_wins_only_once_the_standby_has_it(pair, opened, way, how):
    log, entries = await opened(getattr(pair, way).url), chain(1)
    pair.standby.stop()
    append = asyncio.create_task(log.append(0, START, entries))
    await pair.interrupt(how)
    for attempt in (append, log.append(0, START, entries)):  # The second reads the first back.
        with pytest.raises(OutcomeUnknown):
            await pair.cancel_waits_of(attempt)
        assert await log.head(0) == Checkpoint.after(entries[0])
    pair.attach()
    assert await log.append(0, START, entries) == Checkpoint.after(entries[0])


async def test_time_outs_neither_win_nor_use_up_the_servers_connections(pair, opened, name):
    log, entries = await opened(pair.primary.url, timeout_seconds=0.4), chain(2)
    pair.standby.stop()
    seen = append_locally(pair, name, entries[0])
    for _ in range(3):
        waits = [log.require_durable(0, seen) for _ in range(3)]
        errors = await asyncio.gather(*waits, return_exceptions=True)
        assert [type(error) for error in errors] == [Unavailable] * 3
    assert 0 < len(pair.primary.sql(f"SELECT 1 {WAITING}")) <= 4
    with pytest.raises(OutcomeUnknown):
        await log.append(0, seen, entries[1:])
    with pytest.raises((OutcomeUnknown, Unavailable)):
        await log.append(0, seen, entries[1:])


async def test_a_reader_with_only_select_waits_for_a_standby_that_was_added(pair, opened, name):
    pair.primary.set("synchronous_standby_names", "")
    pair.standby.stop()
    await opened(pair.primary.url)
    pair.primary.sql("CREATE ROLE reader LOGIN PASSWORD 'x' IN ROLE pg_read_all_data")
    url = "postgresql://reader:x@" + pair.primary.url.partition("@")[2]
    reader = await opened(url, access=Access.READ, timeout_seconds=1)
    seen = append_locally(pair, name, chain(1)[0])
    await reader.require_durable(0, seen)
    pair.primary.set("synchronous_standby_names", "*")
    with pytest.raises(Unavailable):
        await reader.require_durable(0, seen)
    pair.attach()
    await reader.require_durable(0, seen)
    with pytest.raises(LogMismatch, match="no longer holds event 1"):
        await reader.require_durable(0, Checkpoint(2, "another"))
    signatures = "SELECT oid::regprocedure FROM pg_proc WHERE proname = 'pg_logical_emit_message'"
    for (function,) in pair.primary.sql(signatures):
        pair.primary.sql(f"REVOKE EXECUTE ON FUNCTION {function} FROM PUBLIC")
    with pytest.raises(StorageError, match=r"grant it .*pg_logical_emit_message"):
        await reader.require_durable(0, seen)


async def test_a_standby_can_be_read(pair, opened):
    url = f"{pair.primary.url}?options=-c%20synchronous_commit%3Dremote_apply"
    head = await (await opened(url)).append(0, START, chain(1))
    pair.standby.set("synchronous_standby_names", "*")
    reader = await opened(pair.standby.url, access=Access.READ)
    await reader.require_durable(0, head)
    assert await reader.head(0) == head


async def test_a_new_log_is_not_used_before_the_standby_has_it(pair, opened, name):
    pair.standby.stop()
    creation = asyncio.create_task(opened(pair.primary.url, timeout_seconds=1))
    await pair.interrupt("cancel")
    with pytest.raises(Unavailable):
        await creation
    assert pair.primary.sql(f"SELECT 1 FROM sequencer.logs WHERE name = '{name}'") == [(1,)]
    with pytest.raises(Unavailable):
        await opened(pair.primary.url, timeout_seconds=0.4)


async def test_nobody_is_told_of_a_number_that_the_failover_takes_away(name):
    async def refused(call):
        with pytest.raises((sequencer.Busy, OutcomeUnknown, Unavailable)):
            await call

    async def all_of(events):
        async with aclosing(events):
            return [event async for event in events]

    with ExitStack() as servers:
        pair = Pair(servers)
        pair.attach()
        hosts = f"127.0.0.1:{pair.primary.port},127.0.0.1:{pair.standby.port}"
        url = f"postgresql://postgres:{pair.primary.password}@{hosts}/postgres"
        async with AsyncExitStack() as stack:
            connections = [sequencer.connect(url, name=name, **HASTY) for _ in range(3)]
            writer, retrier, reader = [await stack.enter_async_context(c) for c in connections]
            admin = await stack.enter_async_context(
                sequencer.connect_admin(url, name=name, **HASTY)
            )
            assert await writer.next("acme", "ticket") == 1
            pair.standby.stop()
            call = asyncio.create_task(writer.next("acme", "ticket", idempotency_key="second"))
            await pair.interrupt("restart")
            assert pair.primary.sql("SELECT count(*) FROM sequencer.plog") == [(2,)]
            await refused(call)
            again = writer.next("acme", "ticket", idempotency_key="second")
            await refused(pair.cancel_waits_of(again))
            await refused(retrier.next("acme", "ticket", idempotency_key="second"))
            await refused(reader.last_value("acme", "ticket"))
            await refused(all_of(reader.read_wlog("acme")))
            await refused(reader.documents.report())
            await refused(admin.export_log(pair.primary.directory / "export"))

            pair.primary.kill()
            pair.standby.start()
            pair.standby.promote()
            assert pair.standby.sql("SELECT count(*) FROM sequencer.plog") == [(1,)]
            told = [await eventually(writer.next, "acme", "ticket", idempotency_key="second")]
            told.append(await eventually(retrier.next, "acme", "ticket", idempotency_key="third"))
            assert told == [2, 3]
            assert await eventually(reader.last_value, "acme", "ticket") == 3


async def eventually(call, *arguments, **options):
    for _ in range(30):
        with suppress(sequencer.Busy, OutcomeUnknown):
            return await call(*arguments, **options)
    return await call(*arguments, **options)
