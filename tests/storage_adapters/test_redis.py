"""What the Redis store does beyond the contract: faults, logins and its stored layout."""

import asyncio
import re
import socket
import traceback

import pytest
import redis

import sequencer
from storage_adapters import pool
from storage_adapters.errors import (
    InvalidInput,
    NewerFormat,
    StorageError,
    StorageFull,
    StoreDamaged,
    Unavailable,
)
from storage_adapters.ports import START, Access, Checkpoint, Flush, Options, Snapshot
from storage_adapters.urls import open_store
from testbed.redis import RedisServer
from tests.project.test_docs import ROOT

pytestmark = pytest.mark.servers

STATE, EXPIRIES, ORDERED = (f"sequencer:{{shop:0}}:{x}" for x in ("state", "expiries", "agenda"))
RECORD = "sequencer:{shop}:store"


@pytest.fixture
def server():
    with RedisServer() as server:
        yield server


@pytest.fixture
def admin(server):
    with redis.Redis.from_url(server.url) as client:
        yield client


@pytest.fixture
async def opened():
    stores = []

    async def opened(url, **options):
        stores.append(await open_store(url, Options(**{"name": "shop"} | options)))
        return stores[-1]

    yield opened
    for store in stores:
        await store.close()


@pytest.fixture
async def store(server, opened):
    """A store that has taken one flush."""
    store = await opened(server.url, timeout_seconds=1)
    await store.bind(3)
    await store.flush(0, step(1))
    return store


def at(offset):
    return Checkpoint(offset, "d" if offset > 1 else "")


def step(base):
    changes = dict.fromkeys(["a", "@b"], b"%d" % base)
    return Flush(base=at(base), to=at(base + 1), changes=changes, expiries_ms={"@b": 9})


async def standing(store):
    seen = await store.read(0, ["a"])
    return seen.checkpoint.offset, seen.values.get("a")


def told(raised):
    return "".join(traceback.format_exception(raised.value.with_traceback(None)))


async def test_the_stored_layout_is_as_documented(store, admin):
    assert {key.decode() for key in admin.scan_iter()} == {STATE, EXPIRIES, ORDERED, RECORD}
    assert admin.hgetall(STATE) == {b"\xffmark": b"1 0 2 0 d", b"a": b"1", b"@b": b"1"}
    assert admin.get(RECORD) == b"1 3"
    assert {admin.ttl(key) for key in admin.scan_iter()} == {-1}


async def test_an_empty_value_is_not_a_missing_one(store):
    changes = {"empty": b"", "dash": b"-"}
    await store.flush(0, Flush(base=at(2), to=at(3), changes=changes))
    assert (await store.read(0, ["missing", "empty", "gone", "dash"])).values == changes


async def test_an_expired_key_leaves_nothing_behind(store, admin):
    await store.flush(0, Flush(base=at(2), to=at(3), changes={}, now_ms=9))
    assert (admin.exists(EXPIRIES, ORDERED), admin.hexists(STATE, "@b")) == (0, False)


async def test_flushall_shows_and_the_partition_count_comes_back(store, server, admin, opened):
    admin.flushall()
    admin.script_flush()
    assert await store.read(0, ["a"]) == await store.flush(0, step(2)) == Snapshot()
    await store.flush(0, step(1))
    assert await (await opened(server.url)).bind(5) == 3


async def test_ordered_keys_that_outlived_their_hash_are_dropped(store, admin):
    admin.delete(STATE)
    await store.flush(0, Flush(base=at(1), to=at(2), changes={}))
    assert await store.ordered_keys(0, "@", "@z", 9) == []


async def test_a_restart_between_calls_costs_no_error(store, server):
    server.kill()
    server.start()
    assert await standing(store) == (1, None)
    assert (await store.flush(0, step(1))).checkpoint.offset == 2


async def test_a_server_that_is_down_is_unavailable_until_it_is_back(store, server):
    server.kill()
    with pytest.raises(Unavailable, match=str(server.port)):
        await standing(store)
    server.start()
    assert await standing(store) == (1, None)


async def test_a_late_reply_never_answers_another_call(store, server):
    server.freeze()
    with pytest.raises(Unavailable, match="did not answer within 1 s"):
        await store.read(0, ["@b", "x"])
    server.thaw()
    assert await standing(store) == (2, b"1")


async def test_closing_ends_calls_to_a_frozen_server(store, server):
    server.freeze()
    reading = asyncio.create_task(standing(store))
    await asyncio.sleep(0)
    await store.close()
    with pytest.raises(Unavailable, match="is closed"):
        await reading


async def test_a_loading_server_is_unavailable(store, server, admin):
    admin.mset({f"filler-{index}": "x" * 20 for index in range(5000)})
    admin.save()
    server.kill()
    server.config |= {"key-load-delay": 200, "loading-process-events-interval-bytes": 1024}
    starting = asyncio.create_task(asyncio.to_thread(server.start))
    said = ""
    while "loading" not in said:
        with pytest.raises(Unavailable) as raised:
            await standing(store)
        said = str(raised.value)
    await starting
    assert await standing(store) == (2, b"1")


async def test_a_replica_is_unavailable_for_flushes(store, admin):
    with socket.socket() as master:
        master.bind(("127.0.0.1", 0))
        admin.replicaof(*master.getsockname())
        with pytest.raises(Unavailable):
            await store.flush(0, step(2))
        admin.replicaof("NO", "ONE")
    assert (await store.flush(0, step(2))).checkpoint.offset == 3


async def test_a_server_that_lacks_replicas_is_unavailable_for_flushes(store, admin):
    admin.config_set("min-replicas-to-write", 1)
    with pytest.raises(Unavailable, match="replicas"):
        await store.flush(0, step(2))


async def test_a_server_that_is_busy_with_a_script_is_unavailable(store, server, admin):
    admin.config_set("busy-reply-threshold", 1)
    with socket.create_connection(("127.0.0.1", server.port)) as other:
        other.sendall(b'EVAL "while true do end" 0\r\n')
        with pytest.raises(Unavailable, match="busy running a script"):
            while True:
                await standing(store)


async def test_what_the_release_stored_opens_unchanged(server, embedded, release, admin):
    env = embedded.env | {"SEQUENCER_STORE": server.url}
    assert release.cli("next", "acme", "ticket", env=env).stdout == "1\n"
    stored = {key: admin.dump(key) for key in admin.scan_iter()}
    store = await open_store(server.url, Options(name=embedded.name))
    assert (await store.bind(7), (await store.read(0, [])).checkpoint.offset) == (1, 2)
    await store.close()
    assert {key: admin.dump(key) for key in admin.scan_iter()} == stored
    async with sequencer.connect(embedded.log, server.url, name=embedded.name) as seq:
        assert await seq.next("acme", "ticket") == 2
    assert release.cli("next", "acme", "ticket", env=env).stdout == "3\n"


async def test_a_full_server_takes_no_flush_but_reads_and_clears(store, server, admin, opened):
    admin.config_set("maxmemory", 1)
    with pytest.raises(StorageFull, match="maxmemory"):
        await store.flush(0, step(2))
    late = await opened(server.url)
    assert (await late.bind(3), await standing(late)) == (3, (2, b"1"))
    assert [page.values async for page in late.scan(0)] == [step(1).changes]
    await late.clear(0)
    assert await late.read(0, ["a"]) == Snapshot(START, 1)


@pytest.mark.parametrize("key", [STATE, EXPIRIES, ORDERED])
async def test_a_wrong_type_stops_a_flush_before_any_write(store, admin, key):
    admin.set(key, "foreign")
    before = {key: admin.dump(key) for key in admin.scan_iter()}
    with pytest.raises(StoreDamaged, match="rebuild"):
        await store.flush(0, step(2))
    assert {key: admin.dump(key) for key in admin.scan_iter()} == before
    await store.clear(0)
    assert await store.read(0, ["a"]) == Snapshot(START, 1)


async def test_an_unreadable_checkpoint_is_damage_that_clearing_mends(store, admin):
    admin.hset(STATE, b"\xffmark", "nonsense")
    for attempt in (standing(store), store.flush(0, step(2))):
        with pytest.raises(StoreDamaged):
            await attempt
    await store.clear(0)
    assert await standing(store) == (1, None)


async def test_a_newer_format_is_refused_and_left_alone(store, server, admin, opened):
    admin.hset(STATE, b"\xffmark", "2 0 2 0 d")
    admin.set(RECORD, "2 3")
    for attempt in (standing(store), store.flush(0, step(2)), store.clear(0), opened(server.url)):
        with pytest.raises(NewerFormat):
            await attempt
    assert admin.hget(STATE, "a") == b"1"


async def test_allkeys_eviction_is_refused_by_name(store, server, admin, opened):
    admin.config_set("maxmemory-policy", "allkeys-lfu")
    for attempt in (opened(server.url), store.flush(0, step(2))):
        with pytest.raises(StorageError, match="allkeys-lfu"):
            await attempt
    admin.config_set("maxmemory-policy", "volatile-lru")
    assert (await store.flush(0, step(2))).checkpoint.offset == 3


async def test_a_reader_writes_nothing(server, admin, opened):
    reader = await opened(server.url, access=Access.READ)
    assert (await reader.bind(3), await standing(reader)) == (3, (1, None))
    with pytest.raises(StorageError, match="reading only"):
        await reader.clear(0)
    assert admin.dbsize() == 0


async def test_large_values_come_in_small_pages(store):
    changes = {f"big-{index}": b"x" * 100_000 for index in range(200)}
    await store.flush(1, Flush(base=at(1), to=at(2), changes=changes))
    sizes = [len(page.values) async for page in store.scan(1)]
    assert sum(sizes) == 200
    assert max(sizes) < 80


def documented_rights():
    """The manual's rights for an ACL user, and those that it adds for a cluster."""
    return re.findall(r"`([~+][^`]*)`", (ROOT / "docs/redis.md").read_text())


@pytest.mark.parametrize("revoked", [[], ["ping"]])
async def test_the_documented_rights_cover_every_call_and_keep_the_connections(
    server, admin, embedded, monkeypatch, revoked
):
    monkeypatch.setattr(pool, "_TRUSTED_IDLE_SECONDS", 0)
    rights = [*documented_rights()[0].split(), *(f"-{each}" for each in revoked)]
    admin.execute_command("ACL", "SETUSER", "app", "on", ">pw", *rights)
    embedded.store = f"redis://app:pw@127.0.0.1:{server.port}/1"
    async with embedded.connect(cache_size=1, max_unflushed_events=1) as seq:
        for n in range(20):
            await seq.next(n, "ticket", idempotency_key="k")
        await seq.documents.define("acme", "a", format="{0}")
        await seq.documents.reserve("acme", "a")
        await seq.documents.reclaim()
    assert admin.info()["total_connections_received"] < 20
    async with sequencer.connect_admin(embedded.log, embedded.store, name=embedded.name) as tool:
        await tool.rebuild()
        assert (await tool.verify()).clean
    # redis-py tells the server its own version, and ignores a refusal.
    assert {each["object"] for each in admin.acl_log()} - {"client|setinfo"} == set(revoked)


async def test_a_missing_right_is_named_and_changes_nothing(store, server, admin, opened):
    admin.execute_command(*f"ACL SETUSER app on >pw {documented_rights()[0]}".split())
    limited = await opened(server.url.replace("//", "//app:pw@"))
    await limited.flush(0, step(2))
    admin.execute_command("ACL", "SETUSER", "app", "-zadd")
    with pytest.raises(StorageError, match=r"denies.*ZADD"):
        await limited.flush(0, step(3))
    assert await standing(store) == (3, b"2")


async def test_tls_and_a_password_work_and_their_faults_are_named(opened):
    with RedisServer(password="p@ss/w:rd?#%", tls=True) as server:
        url = f"{server.url}?ssl_ca_certs={server.ca_file}"
        store = await opened(url)
        await store.flush(0, step(1))
        assert await standing(store) == (2, b"1")
        bare = url.replace(url[9 : url.index("@") + 1], "")
        for wrong, cause in [
            (server.url, "ssl_ca_certs"),
            (url.replace("127.0.0.1", "127.1"), "host name"),  # Not the certificate's spelling.
            (bare, "password"),
            (f"{bare}&password=hunter2", "password"),
        ]:
            with pytest.raises(StorageError, match=cause) as raised:
                await opened(wrong)
            assert not isinstance(raised.value, Unavailable)
            assert "hunter2" not in told(raised)


@pytest.mark.parametrize("listening", [False, True])
@pytest.mark.parametrize("form", [":hun@t:er#2@{}/0", "u:hun%2Fter@{}", "{}/0?password=hun@ter"])
async def test_an_unreachable_server_is_named_without_its_password(opened, form, listening):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listening:
            silent.listen()
        address = "{}:{}".format(*silent.getsockname())
        with pytest.raises(Unavailable, match=address) as raised:
            await opened(f"redis://{form.format(address)}", timeout_seconds=0.1)
    assert "hun" not in told(raised)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("redis://", "one host"),
        ("redis://{0},{0}", "one host"),
        ("redis://{}/zero", "database"),
        ("redis://127.0.0.1:99999", "port"),
        ("redis://:hunter", "port"),
        ("redis://:hun/ter@{}", "%2F"),
        ("redis://:hun?ter@{}", "%3F"),
        ("redis://:hun%ffter@{}", "UTF-8"),
        ("redis://{}?password=x&hunter", "unknown"),
        ("redis://{}?pasword=hunter", "did you mean password"),
        ("redis://{}?ssl_ca_certs=ca.pem", "rediss://"),
        ("rediss://{}?ssl_ca_certs=missing.pem", "PEM"),
    ],
)
async def test_a_bad_url_is_refused_with_its_cause(opened, url_of, url, cause):
    with pytest.raises(InvalidInput, match=cause) as raised:
        await opened(url.format(url_of("redis").split("/")[2]))
    assert "hun" not in told(raised)
