"""The store on a Redis cluster that loses nodes and moves slots, and behind Sentinel."""

import asyncio
import socket
from contextlib import aclosing, asynccontextmanager

import pytest

import sequencer
from storage_adapters.errors import InvalidInput, StorageError, Unavailable
from storage_adapters.ports import PAGE_ITEMS, START, Checkpoint, Flush, Options
from storage_adapters.urls import open_store
from testbed.redis import RedisServer
from testbed.redis_failover import RedisCluster, RedisWithSentinel, tell
from tests.storage_adapters.test_redis import documented_rights

pytestmark = pytest.mark.servers

# With these settings each command is flushed at once, and the next one reads the store.
EAGER = {"cache_size": 1, "max_unflushed_events": 1, "retry_interval_seconds": 0.02}
WORKSPACES = [f"shop-{number}" for number in range(24)]
SECOND, THIRD = Checkpoint(2, "d"), Checkpoint(3, "d")


@pytest.fixture(scope="module")
def formed():
    with RedisCluster() as cluster:
        yield cluster


@pytest.fixture
def cluster(formed):
    formed.start()
    return formed


@pytest.fixture(scope="module")
def watched():
    with RedisWithSentinel() as group:
        yield group


@pytest.fixture
def sentinel(watched):
    watched.start()
    return watched


@pytest.fixture
def state(name):
    return f"sequencer:{{{name}:0}}:state"


@pytest.fixture
async def opened(name):
    stores = []

    async def opened(url, **options):
        stores.append(await open_store(url, Options(name=name, **options)))
        return stores[-1]

    yield opened
    for store in stores:
        await store.close()


@pytest.fixture
def connect(embedded):
    def connect(url):
        return sequencer.connect(
            embedded.log, url, name=embedded.name, partitions=3, timeout_seconds=60, **EAGER
        )

    return connect


@pytest.fixture
def silent():
    """The address of a server that accepts connections and says nothing."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield "{}:{}".format(*listener.getsockname())


async def take_round(seq):
    return {await seq.next(workspace, "ticket") for workspace in WORKSPACES}


@asynccontextmanager
async def under_load(seq):
    """Take numbers throughout the block and after it. None may fail, repeat or be skipped."""
    over = False

    async def take(workspace):
        numbers = []
        while not over:
            numbers.append(await seq.next(workspace, "load"))
        numbers += [await seq.next(workspace, "load") for _ in range(3)]
        assert numbers == list(range(1, len(numbers) + 1))

    async with asyncio.TaskGroup() as callers:
        for workspace in WORKSPACES:
            callers.create_task(take(workspace))
        await take_round(seq)
        yield
        over = True


async def test_any_node_leads_to_the_whole_cluster(cluster, opened, name):
    keys = [f"sequencer:{{{name}:{partition}}}:state" for partition in range(40)]
    assert len({cluster.shard_of(key)[0] for key in keys}) == 3
    writer, reader = await opened(cluster.url), await opened(cluster.nodes[-1].url)
    assert (await writer.bind(40), await reader.bind(5)) == (40, 40)
    for partition in range(40):
        changes = {"@a": b"%d" % partition}
        await writer.flush(partition, Flush(base=START, to=SECOND, changes=changes))
        assert (await reader.read(partition, ["@a"])).values == changes
        assert await reader.ordered_keys(partition, "@", "@z", 9) == ["@a"]


async def test_a_silent_host_in_the_url_is_passed_over(cluster, sentinel, opened, silent):
    for url in (cluster.url, sentinel.url):
        store = await opened(url.replace("127.0.0.1", f"{silent},127.0.0.1"), timeout_seconds=2)
        assert await store.bind(3) == 3


@pytest.mark.parametrize("for_the_map", ["", "-cluster|slots"])
async def test_the_documented_rights_are_enough_on_a_cluster(
    cluster, opened, name, state, for_the_map
):
    rights = " ".join([*documented_rights(), for_the_map])
    for node in cluster.nodes:
        tell(node, "ACL", "SETUSER", name, "on", ">pw", *rights.split())
    store = await opened(cluster.shard_of(state)[1].url.replace("//", f"//{name}:pw@"))
    await store.flush(0, Flush(base=START, to=SECOND, changes={"a": b"1"}))
    with cluster.moving(state) as move_one:
        assert move_one()
        assert (await store.read(0, ["a"])).values == {"a": b"1"}


async def test_eviction_on_any_shard_is_refused(cluster, opened, state):
    store = await opened(cluster.url)
    primary = cluster.shard_of(state)[0]
    other = next(node for node in cluster.nodes if node is not primary)
    tell(primary, "CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
    try:
        for attempt in (
            opened(other.url),
            store.flush(0, Flush(base=START, to=SECOND, changes={})),
        ):
            with pytest.raises(StorageError, match=rf"{primary.port}.*allkeys-lru"):
                await attempt
    finally:
        tell(primary, "CONFIG", "SET", "maxmemory-policy", "noeviction")


async def test_a_moving_slot_is_read_but_never_written_by_halves(cluster, opened, state):
    store = await opened(cluster.url, timeout_seconds=0.5)
    changes = {"a": b"1", "@b": b"1"}
    await store.flush(0, Flush(base=START, to=SECOND, changes=changes, expiries_ms={"@b": 9}))
    before = await store.read(0, ["a", "@b"])
    emptying = Flush(base=SECOND, to=THIRD, changes={"a": b"2", "@b": None})
    with cluster.moving(state) as move_one:
        for attempt in (store.flush(0, emptying), store.clear(0)):
            with pytest.raises(Unavailable, match="still moving slot"):
                await attempt
        while move_one():
            assert await store.read(0, ["a", "@b"]) == before
            assert await store.ordered_keys(0, "@", "@z", 9) == ["@b"]
    assert (await store.flush(0, emptying)).checkpoint == THIRD


async def test_a_scan_misses_nothing_when_its_slot_moves(cluster, opened, state):
    store = await opened(cluster.url)
    changes = {f"key-{number}": b"1" for number in range(3 * PAGE_ITEMS)}
    await store.flush(0, Flush(base=START, to=SECOND, changes=changes))
    async with aclosing(store.scan(0)) as pages:
        seen = set((await anext(pages)).values)
        assert len(seen) < len(changes)
        with cluster.moving(state):
            pass
        async for page in pages:
            seen.update(page.values)
    assert len(seen) == len(changes)


async def test_a_slot_moves_under_load(cluster, connect, state):
    def move():
        source = cluster.shard_of(state)[0]
        with cluster.moving(state) as move_one:
            assert move_one()
        assert tell(source, "KEYS", state) == []

    async with connect(cluster.url) as seq, under_load(seq):
        await take_round(seq)
        await asyncio.to_thread(move)


async def test_an_emptied_shard_heals_under_load(cluster, connect, state):
    async with connect(cluster.url) as seq:
        async with under_load(seq):
            await take_round(seq)
            assert tell(cluster.shard_of(state)[0], "EXISTS", state)
            tell(cluster.shard_of(state)[0], "FLUSHALL")
        assert await take_round(seq) == {3}
    assert tell(cluster.shard_of(state)[0], "EXISTS", state)


async def test_a_cluster_outlives_the_node_in_the_url(cluster, connect, state, caplog):
    caplog.set_level("INFO", "sequencer")
    primary, replica = cluster.shard_of(state)
    async with connect(primary.url) as seq:
        assert await take_round(seq) == {1}
        with cluster.failover(state):
            assert [await take_round(seq) for _ in range(2)] == [{2}, {3}]
            caplog.clear()
        assert await take_round(seq) == {4}
    assert "actualized" in caplog.text  # So writes were lost.
    assert b"role:master" in tell(replica, "INFO", "replication")


async def test_sentinel_leads_to_a_new_primary_that_lacks_writes(sentinel, connect, caplog):
    caplog.set_level("INFO", "sequencer")
    async with connect(sentinel.url) as seq:
        assert await take_round(seq) == {1}
        with sentinel.failover():
            assert [await take_round(seq) for _ in range(2)] == [{2}, {3}]
            caplog.clear()
        assert await take_round(seq) == {4}
    assert "actualized" in caplog.text  # So writes were lost.


async def test_reads_leave_a_former_primary_that_still_answers(opened):
    with RedisWithSentinel() as group, RedisServer(password="of-redis") as successor:
        store = await opened(group.url)
        assert (await store.read(0, [])).checkpoint == START
        group.watch(successor)
        await store.flush(0, Flush(base=START, to=SECOND, changes={}))
        assert (await store.read(0, [])).checkpoint == SECOND

        group.watch(group.replica)
        with pytest.raises(Unavailable, match="not the primary"):
            await opened(group.url)


async def test_a_sentinel_url_chooses_the_database(sentinel, opened, name):
    await (await opened(sentinel.url.replace("/main", "/main/5"))).bind(3)
    assert b"db5:keys=1," in tell(sentinel.primary, "INFO", "keyspace")


async def test_a_url_that_does_not_fit_its_servers_names_the_cause(cluster, sentinel, opened):
    url, port = sentinel.url, sentinel.port
    for wrong, kind, cause in [
        (url.replace("/main", "/other"), StorageError, "no such service"),
        (url.replace("/main", ""), InvalidInput, "names the service"),
        (url.replace("of-sentinel", "hunter2"), StorageError, "sentinel_password"),
        (url.partition("?")[0], StorageError, "sentinel_password"),
        (url.replace("of-redis", "hunter2"), StorageError, "check the user and password"),
        (f"redis://:of-sentinel@127.0.0.1:{port}", InvalidInput, r"use redis\+sentinel://"),
        (f"redis+sentinel://127.0.0.1:{cluster.nodes[0].port}/x", StorageError, "not a sentinel"),
        (cluster.url.replace("/0", "/1"), StorageError, "cluster mode"),
    ]:
        with pytest.raises(kind, match=cause) as raised:
            await opened(wrong)
        assert not isinstance(raised.value, Unavailable)
        assert "hunter2" not in str(raised.value)
