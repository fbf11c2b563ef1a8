"""Writers, workers, clients and the recovery tool, on a broker that restricts them."""

import asyncio
import json
import logging
import re
import time
from contextlib import asynccontextmanager, contextmanager
from functools import partial

import pytest
from aiokafka.protocol.produce import ProduceRequest
from confluent_kafka import admin as kafka

import sequencer
from sequencer.processor.settings import Settings
from sequencer.worker.running import run_worker
from storage_adapters.errors import InvalidInput, StorageError, Unavailable
from storage_adapters.kafka import open_log
from storage_adapters.kafka.client import failures
from storage_adapters.kafka.client.connections import BrokerConnection
from storage_adapters.ports import START, Options
from testbed.managed_kafka import ManagedKafka, token_for
from tests.project.test_docs import ROOT
from tests.support.chains import chain, read_all
from tests.worker.fleet import Fleet, at_least, ticket, until

pytestmark = pytest.mark.servers


@pytest.fixture(scope="module")
def broker():
    with ManagedKafka() as broker:
        yield broker


@pytest.fixture
def fleet(broker, url_of):
    with Fleet(broker.url, url_of("redis"), 1) as fleet:
        yield fleet


def documented_acls(role):
    """The rights in the manual's table, as (resource, operation)."""
    [row] = re.findall(rf"^\| {role} \|.*", (ROOT / "docs/kafka.md").read_text(), re.M)
    resources = ["plog", "commands", "replies", "dead-letters", "workers"]
    cells = zip(resources, row.split("|")[2:-1], strict=True)
    return [(resource, right) for resource, cell in cells for right in re.findall(r"\w+", cell)]


def user_with(fleet, rights, seconds=3600):
    """The settings of a new user who has these rights and no others."""
    user, admin = f"user-{time.monotonic_ns()}", kafka.AdminClient(fleet.kafka)
    for resource, right in rights:
        kind, name = "GROUP" if resource == "workers" else "TOPIC", f"{fleet.name}.{resource}"
        acl = (kind, name, "LITERAL", f"User:{user}", "*", right.upper(), "ALLOW")
        [created] = admin.create_acls([kafka.AclBinding(*acl)]).values()
        created.result()
        while not admin.describe_acls(kafka.AclBindingFilter(*acl)).result():
            time.sleep(0.01)
    return {"name": fleet.name, "kafka_token_provider": partial(token_for, user, seconds)}


@asynccontextmanager
async def working(url, fleet, **settings):
    """A worker in this process. Its failure ends the block."""
    parsed = Settings.parse({"name": fleet.name, "partitions": 1} | settings)
    stopping = asyncio.Event()
    options = {"session_timeout_seconds": 6, "health_address": None}
    try:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(
                run_worker(sequencer.App(), url, fleet.store, parsed, stopping, **options)
            )
            yield
            stopping.set()
    except ExceptionGroup as group:
        raise group.exceptions[0] from None


async def create_topics(fleet):
    async with working(fleet.log, fleet):
        pass


async def write(broker, fleet, settings):
    for _ in range(2):  # The second must read what the first wrote.
        async with sequencer.connect(broker.token_url, "memory://", **settings) as seq:
            await seq.next("acme", "ticket")


async def work(broker, fleet, settings):
    async with working(broker.token_url, fleet, **settings):
        await asyncio.to_thread(fleet.produce, [b"junk", ticket(time.monotonic_ns(), "acme")])
        while await asyncio.to_thread(fleet.uncommitted):
            await asyncio.sleep(0.05)


async def call(broker, fleet, settings):
    async with working(fleet.log, fleet), sequencer.Client(broker.token_url, **settings) as seq:
        await seq.next("acme", "ticket")


async def recover(broker, fleet, settings):
    await asyncio.to_thread(fleet.produce, [b"junk"], topic="plog")
    position = (await asyncio.to_thread(fleet.records, "plog"))[-1].offset()
    async with sequencer.connect_admin(broker.token_url, fleet.store, **settings) as admin:
        await admin.skip(0, position, "a stray producer")
        await admin.rebuild()
        assert (await admin.verify()).clean


@pytest.mark.parametrize(
    ("role", "act"),
    [("Writer", write), ("Worker", work), ("Client", call), ("Recovery tool", recover)],
)
async def test_the_documented_acls_are_enough_and_each_is_needed(broker, fleet, role, act):
    await create_topics(fleet)
    rights = documented_acls(role)
    await act(broker, fleet, user_with(fleet, rights))
    for lacking in rights:
        fewer = [right for right in rights if right != lacking]
        if role == "Worker" and lacking in [("plog", "Write"), ("commands", "Write")]:
            continue  # The first is a writer's, and the second has the next test.
        with pytest.raises(StorageError, match="grant this user"):
            await act(broker, fleet, user_with(fleet, fewer))


async def test_the_documented_acls_are_enough_to_export_resume_and_copy(broker, fleet, tmp_path):
    def admin_with(rights):
        return sequencer.connect_admin(broker.token_url, fleet.store, **user_with(fleet, rights))

    async with sequencer.connect(fleet.log, fleet.store, name=fleet.name, partitions=1) as seq:
        await seq.next("acme", "ticket")
    reading, writing = [("plog", "Read")], documented_acls("Recovery tool")
    target = [(f"copy.{topic}", right) for topic, right in [*writing, ("plog", "Create")]]
    copy = {"to_log": broker.token_url, "to_store": fleet.store, "to_name": f"{fleet.name}.copy"}
    async with admin_with(reading + target) as admin:
        assert await admin.export_log(tmp_path / "export.jsonl") == 1
        await admin.rebuild()
        assert (await admin.verify()).clean
        await admin.copy(**copy)
        with pytest.raises(StorageError, match="grant this user"):
            await admin.resume("restored", margin=2)
        with pytest.raises(StorageError, match="grant this user"):
            await admin.copy(**copy, seal=True)
    async with admin_with(writing + target) as admin:
        await admin.resume("restored", margin=2)
        await admin.copy(**copy, seal=True)
    async with sequencer.connect(fleet.log, fleet.store, name=copy["to_name"]) as seq:
        assert await seq.next("acme", "ticket") == 4


async def test_a_worker_needs_to_write_commands_in_order_to_forward_them(broker, fleet):
    fleet.partitions = 2
    async with working(fleet.log, fleet, partitions=2):
        pass
    fleet.produce([ticket("c-1", fleet.workspace_in(0))], partition=1)
    rights = documented_acls("Worker")
    fewer = [right for right in rights if right != ("commands", "Write")]
    with pytest.raises(StorageError, match="grant this user"):
        async with working(broker.token_url, fleet, partitions=2, **user_with(fleet, fewer)):
            await asyncio.Event().wait()
    async with working(broker.token_url, fleet, partitions=2, **user_with(fleet, rights)):
        assert (await asyncio.to_thread(fleet.replies, at_least(1)))[0]["result"] == 1


async def test_settings_that_cannot_be_read_are_named(broker, fleet, caplog):
    rights = [*documented_acls("Writer"), ("plog", "Create")]
    await write(broker, fleet, user_with(fleet, [*rights, ("plog", "Describe_Configs")]))
    assert "cannot check" not in caplog.text
    await write(broker, fleet, user_with(fleet, rights))
    assert "cannot check that retention.ms is -1, retention.bytes is -1" in caplog.text


async def test_a_default_that_a_policy_enforces_is_refused_if_it_is_unsafe(broker, name):
    with pytest.raises(StorageError, match=r"retention\.ms is 604800000, set it to -1"):
        await open_log(broker.url, Options(name=f"expiring-{name}", partitions=1))


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
async def test_packed_commands_run_and_a_batch_past_the_limit_is_a_dead_letter(fleet, codec):
    await create_topics(fleet)
    config = {"compression.type": codec, "message.max.bytes": 20_000_000}
    padded = json.dumps(ticket("large", "acme")) + " " * 17_000_000
    fleet.produce([ticket(n, "acme") for n in range(1, 21)], config)
    fleet.produce([padded], config)
    fleet.produce([ticket(21, "acme")], config)
    async with working(fleet.log, fleet):
        replies = await asyncio.to_thread(fleet.replies, at_least(22))
    assert [(r["id"], r["result"]) for r in replies if r["ok"]] == [(n, n) for n in range(1, 22)]
    assert "more than 16 MiB" in replies[20]["error"]["message"]
    assert len(fleet.records("dead-letters")) == 1


async def test_a_throttled_read_waits_beyond_the_deadline_and_goes_on(broker, fleet, monkeypatch):
    async with opened(broker.url, name=fleet.name, partitions=1) as log:
        head = START
        for _ in range(12):
            head = await log.append(0, head, chain(1, head, actor="x" * 250_000))
    settings, pauses = user_with(fleet, documented_acls("Writer")), []
    broker.set_quota(settings["kafka_token_provider"].args[0], "consumer_byte_rate", 1_000_000)
    construct = failures.Throttled.__init__
    monkeypatch.setattr(
        failures.Throttled, "__init__", lambda *args: pauses.append(args[1]) or construct(*args)
    )
    async with opened(broker.token_url, timeout_seconds=1, **settings) as log:
        while not pauses:
            assert len(await read_all(log)) == 12


async def test_a_write_over_its_quota_is_confirmed_and_the_next_one_waits(broker, fleet, caplog):
    await create_topics(fleet)
    settings = user_with(fleet, documented_acls("Writer"))
    broker.set_quota(settings["kafka_token_provider"].args[0], "producer_byte_rate", 50_000)
    settings |= {"storage_timeout_seconds": 1, "series": {"a": {"format": "{0}"}}}
    async with sequencer.connect(broker.token_url, "memory://", **settings) as seq:
        with watching_pauses() as (pauses, early):
            counters = []
            while not any(seconds > 1 for seconds in pauses[:-1]):
                issued = await seq.documents.issue("acme", "a", payload="x" * 100_000)
                counters.append(issued.counter)
    assert counters == list(range(1, len(fleet.records("plog")) + 1)) and not early
    assert "producer_byte_rate" in caplog.text and "not confirmed" not in caplog.text


async def test_a_client_over_its_write_quota_waits_and_sends_nothing_twice(broker, fleet):
    await create_topics(fleet)
    settings = user_with(fleet, documented_acls("Client"))
    broker.set_quota(settings["kafka_token_provider"].args[0], "producer_byte_rate", 25_000)
    client = sequencer.Client(broker.token_url, storage_timeout_seconds=1, **settings)
    async with working(fleet.log, fleet), client as seq:
        await seq.documents.define("acme", "a", format="{0}")
        with watching_pauses() as (pauses, early):
            numbers = []
            while sum(seconds > 1 for seconds in pauses) < 2:
                numbers.append(await seq.documents.issue("acme", "a", payload="x" * 100_000))
    assert len(fleet.records("commands")) == numbers[-1].counter + 1 == len(numbers) + 1
    assert not early


@contextmanager
def watching_pauses():
    """The pause that each write was told, and the writes that came within a long one."""
    pauses, early, resume_at, ask = [], [], {}, BrokerConnection.ask

    async def watched(connection, *requests):
        began = time.monotonic()
        answers = await ask(connection, *requests)
        if isinstance(requests[0], ProduceRequest):
            [(topic, _)] = answers[0].topics
            if began < resume_at.get(topic, 0):
                early.append(topic)
            pauses.append(seconds := answers[0].throttle_time_ms / 1000)
            if seconds > 1:
                resume_at[topic] = began + seconds
        return answers

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(BrokerConnection, "ask", watched)
        yield pauses, early


async def test_a_throttled_worker_and_client_go_on(broker, fleet, caplog):
    await create_topics(fleet)
    worker, client = (user_with(fleet, documented_acls(role)) for role in ("Worker", "Client"))
    for settings in (worker, client):
        broker.set_quota(settings["kafka_token_provider"].args[0], "consumer_byte_rate", 4000)
    caplog.set_level(logging.DEBUG, "aiokafka.conn")
    async with (
        working(broker.token_url, fleet, **worker),
        sequencer.Client(broker.token_url, timeout_seconds=60, **client) as seq,
    ):
        numbers = []
        for _ in range(3):
            numbers += await asyncio.gather(*(seq.next("acme", "ticket") for _ in range(20)))
    assert numbers == list(range(1, 61))
    assert re.search(r"FetchResponse\w+\(throttle_time_ms=[1-9].*topics=\[\]", caplog.text)


@asynccontextmanager
async def opened(url, **options):
    log = await open_log(url, Options(**options))
    try:
        yield log
    finally:
        await log.close()


async def test_a_new_token_is_fetched_before_an_append_meets_an_expired_one(broker, fleet, caplog):
    caplog.set_level(logging.DEBUG)
    await create_topics(fleet)
    provide, tokens = user_with(fleet, documented_acls("Writer"), 2)["kafka_token_provider"], []

    async def provider():
        tokens.append(provide())
        return tokens[-1]

    async with opened(broker.token_url, name=fleet.name, kafka_token_provider=provider) as log:
        head = START
        while len(tokens) < 2:
            head = await log.append(0, head, chain(1, head))
    assert "Request to" in caplog.text
    assert not any(token in caplog.text for token in tokens)


async def test_a_worker_and_a_client_outlast_their_tokens(broker, fleet):
    await create_topics(fleet)
    worker, client = (user_with(fleet, documented_acls(role), 2) for role in ("Worker", "Client"))
    provide, expiries, numbers = client["kafka_token_provider"], [], []

    def provider():
        expiries.append(time.time() + 2)
        return provide()

    client["kafka_token_provider"] = provider
    async with (
        working(broker.token_url, fleet, **worker),
        sequencer.Client(broker.token_url, timeout_seconds=60, **client) as seq,
    ):
        while max(expiries) < expiries[0] + 4:
            numbers.append(await seq.next("acme", "ticket"))
    assert numbers == list(range(1, len(numbers) + 1)) != []


async def test_a_worker_outlasts_requests_for_a_token_that_never_end(broker, fleet):
    await create_topics(fleet)
    settings = user_with(fleet, documented_acls("Worker"), 2)
    provide, silent_until = settings["kafka_token_provider"], 0

    async def provider():
        if time.time() < silent_until:
            await asyncio.Event().wait()
        return provide()

    settings |= {"kafka_token_provider": provider, "storage_timeout_seconds": 2}
    async with working(broker.token_url, fleet, **settings), fleet.client() as seq:
        assert await seq.next("acme", "ticket") == 1
        silent_until = time.time() + 3  # Every login ends before then.
        await until(lambda: time.time() > silent_until)
        assert await seq.next("acme", "ticket") == 2


def failing():
    raise ConnectionError("client_secret=hunter2")


@pytest.mark.parametrize(
    ("provider", "error", "words"),
    [
        (None, InvalidInput, "needs the setting `kafka_token_provider`"),
        ("hunter2.a.b", InvalidInput, "cannot be loaded"),
        (f"{__name__}:failing", Unavailable, "raised ConnectionError"),
        (lambda: asyncio.sleep(3600), Unavailable, "`kafka_token_provider` took over 0.8 s"),
        (lambda: ("hunter2", 5), Unavailable, "returned a tuple"),
        (lambda: "hunter2", StorageError, "refused the token"),
        (lambda: token_for("late", -30), StorageError, "refused the token"),
    ],
)
async def test_a_failed_login_names_its_cause_and_no_secret(broker, caplog, provider, error, words):
    caplog.set_level(logging.DEBUG)
    options = Options(kafka_token_provider=provider, timeout_seconds=1 if "over" in words else 5)
    with pytest.raises(error, match=words) as caught:
        await open_log(broker.token_url, options)
    assert "hunter2" not in f"{caught.value} {caplog.text}"
