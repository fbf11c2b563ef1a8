"""The Kafka log on a real broker, beside other clients that meddle with its topic."""

import asyncio
import json
from contextlib import AsyncExitStack

import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.protocol.fetch import FetchRequest
from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic

from storage_adapters.errors import (
    InvalidInput,
    LogDamaged,
    LogMismatch,
    OutcomeUnknown,
    StorageError,
)
from storage_adapters.kafka import open_log
from storage_adapters.kafka.client import admin
from storage_adapters.kafka.client.cluster import parse_url
from storage_adapters.kafka.client.connections import BrokerConnection
from storage_adapters.kafka.client.partition import BrokerPartition
from storage_adapters.kafka.client.topic import Topic
from storage_adapters.ports import START, Access, Options
from tests.support.chains import chain, read_all

pytestmark = pytest.mark.servers


class Operator:
    """Changes the topic through other clients, and waits until the broker shows the change."""

    def __init__(self, url, name):
        self.settings, self.topic = parse_url(url), f"{name}.plog"
        self.servers = self.settings.bootstrap_servers[0]
        self.admin = AdminClient({"bootstrap.servers": self.servers})
        self.view = Topic(self.settings, self.topic, 5)

    async def create(self, config):
        await self._apply(self.admin.create_topics([NewTopic(self.topic, 1, config=config)]), 1)

    async def delete(self):
        await self._apply(self.admin.delete_topics([self.topic]), 0)

    async def resize(self, count):
        await self._apply(self.admin.create_partitions([NewPartitions(self.topic, count)]), count)

    async def cut(self, position):
        await self._apply(self.admin.delete_records([TopicPartition(self.topic, 0, position)]), 2)

    async def produce(self, value, **settings):
        async with AIOKafkaProducer(bootstrap_servers=self.servers, **settings) as producer:
            await producer.send_and_wait(self.topic, value, key=b"key", partition=0)

    async def _apply(self, futures, partitions):
        for future in futures.values():
            future.result(20)
        while len((await self.view.describe()).partitions) != partitions:
            await asyncio.sleep(0.01)


@pytest.fixture
async def operator(url_of, name):
    operator = Operator(url_of("kafka"), name)
    yield operator
    await operator.view.close()


@pytest.fixture
async def opened(url_of, name):
    async with AsyncExitStack() as stack:

        async def opened(**options):
            options = Options(**{"name": name, "partitions": 2} | options)
            log = await open_log(url_of("kafka"), options)
            stack.push_async_callback(log.close)
            return log

        yield opened


async def grow(log, records, partition=0, **fields):
    head = await log.head(partition)
    for _ in range(records):
        head = await log.append(partition, head, chain(2, head, **fields))
    return head


async def test_openers_at_once_create_one_topic_that_keeps_everything(opened, operator, caplog):
    logs = await asyncio.gather(*(opened(partitions=None) for _ in range(4)))
    assert [log.partitions for log in logs] == [12] * 4
    config = await admin.read_config(operator.view)
    assert (config["retention.ms"], config["cleanup.policy"]) == ("-1", "delete")
    assert "replication factor of 1" in caplog.text
    await asyncio.gather(*(grow(logs[0], 5, partition) for partition in range(12)))
    found = await asyncio.gather(*(read_all(logs[1], partition) for partition in range(12)))
    assert [len(entries) for entries in found] == [10] * 12


async def test_a_record_is_plain_json_to_another_client(opened, operator):
    await grow(await opened(), 1)
    consumer = Consumer({"bootstrap.servers": operator.servers, "group.id": operator.topic})
    consumer.assign([TopicPartition(operator.topic, 0, 0)])
    value = consumer.poll(20).value()
    consumer.close()
    assert json.loads(value) == {
        "type": "append",
        "plog_format": 1,
        "partitions": 2,
        "after": {"offset": 1, "digest": "", "position": 0},
        "events": [json.loads(entry.data) for entry in chain(2)],
    }


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("retention.ms", "604800000"),
        ("retention.bytes", "1000000000"),
        ("cleanup.policy", "compact"),
        ("unclean.leader.election.enable", "true"),
        ("max.message.bytes", "1000"),
    ],
)
async def test_a_lossy_topic_can_only_be_read(opened, operator, key, value):
    await operator.create({"retention.ms": "-1", key: value})
    with pytest.raises(StorageError, match=f"{key} is {value}, set it"):
        await opened(partitions=1)
    assert await (await opened(partitions=1, access=Access.READ)).head(0) == START


async def test_a_name_that_kafka_cannot_take_is_refused(opened):
    with pytest.raises(InvalidInput, match="cannot be a Kafka topic"):
        await opened(name="my shop")


@pytest.mark.parametrize(("value", "compression"), [(b"junk" * 99, "gzip"), (None, None)])
async def test_a_foreign_record_is_reported_and_can_be_skipped(
    opened, operator, value, compression
):
    log = await opened()
    head = await grow(log, 2)
    await operator.produce(value, compression_type=compression)
    entries, offsets = chain(1, head), []
    for _ in range(2):
        with pytest.raises(LogDamaged, match=f"offset 2 of partition 0 of topic {operator.topic}"):
            await log.append(0, head, entries)
    other = await opened()
    with pytest.raises(LogDamaged, match="sequencer skip --partition 0 --position 2 --reason"):
        async for page in other.read(0, 1):
            offsets += [entry.offset for entry in page]
    assert offsets == [1, 2, 3, 4]
    await other.skip(0, 2, "a stray producer")
    assert await log.append(0, head, entries) == await other.head(0)
    assert len(await read_all(other)) == 5


async def test_a_transaction_marker_at_the_end_is_passed_over(opened, operator):
    log = await opened()
    head = await grow(log, 1)
    settings = {"bootstrap_servers": operator.servers, "transactional_id": operator.topic}
    async with AIOKafkaProducer(**settings) as producer, producer.transaction():
        await producer.send_and_wait(operator.topic, b"junk", partition=0)
        await log.skip(0, 1, "a stray transaction")
    while await BrokerPartition(operator.view, 0).end() < 4:
        await asyncio.sleep(0.01)
    assert await (await opened()).head(0) == head
    assert (await grow(log, 1)).position == 4
    assert len(await read_all(log)) == 4


async def test_a_recreated_topic_is_noticed_although_its_offsets_line_up(opened, operator):
    log = await opened()
    head = await grow(log, 2)
    await operator.delete()
    other = await opened()
    assert (await grow(other, 2, writer="b")).position == head.position
    entries = chain(1, head)
    with pytest.raises(OutcomeUnknown, match="recreated"):
        await log.append(0, head, entries)
    for call in (log.append(0, head, entries), log.head(0), read_all(log)):
        with pytest.raises(LogMismatch, match="recreated"):
            await call


async def test_a_deleted_topic_is_reported_and_not_brought_back(opened, operator):
    await opened()
    log = await opened(timeout_seconds=1)
    await grow(log, 1)
    await operator.delete()
    with pytest.raises(LogMismatch, match="was deleted"):
        await log.head(0)
    assert not await admin.exists(operator.view)


async def test_a_cut_topic_serves_what_is_left_and_never_looks_new(opened, operator):
    head = await grow(await opened(), 10)
    await operator.cut(5)
    log = await opened()
    assert await log.head(0) == head
    assert [entry.offset for entry in await read_all(log, 0, 13)] == list(range(13, 21))
    with pytest.raises(LogMismatch, match="retention"):
        await read_all(log, 0, 3)
    await operator.cut(10)
    log = await opened()
    for call in (log.head(0), read_all(log), log.append(0, START, chain(1))):
        with pytest.raises(LogMismatch, match="retention"):
            await call


async def test_added_partitions_stop_running_writers_and_new_ones(opened, operator):
    log = await opened()
    head = await grow(log, 1, partition=1)
    await operator.resize(3)
    for error in (OutcomeUnknown, LogMismatch):
        with pytest.raises(error, match="written with 2 partitions, but the topic now has 3"):
            await log.append(1, head, chain(1, head))
    for partitions in (None, 2, 3):
        with pytest.raises(LogMismatch, match="written with 2 partitions"):
            await opened(partitions=partitions)


async def test_a_writer_that_never_rests_does_not_starve_another(opened):
    wins = {"a": 0, "b": 0}

    async def write(writer, log):
        head = START
        while min(wins.values()) < 10 and max(wins.values()) < 1000:
            won = await log.append(0, head, chain(1, head, writer=writer))
            wins[writer] += bool(won)
            head = won or await log.head(0)

    first, second = await opened(), await opened()
    await asyncio.gather(write("a", first), write("b", second))
    assert min(wins.values()) >= 10
    assert len(await read_all(first)) == sum(wins.values())


async def test_a_cancelled_append_is_settled_by_a_resend(opened):
    log = await opened()
    head = await grow(log, 1)
    for steps in range(8):
        entries = chain(1, head)
        task = asyncio.create_task(log.append(0, head, entries))
        for _ in range(steps):
            await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task])
        head = await log.append(0, head, entries)
    assert [entry.offset for entry in await read_all(log)] == list(range(1, 11))


@pytest.mark.parametrize("code", [9, 13, 74, 75, 78, 89])
async def test_a_read_is_repeated_after_a_retriable_code(opened, monkeypatch, code):
    log, ask, codes = await opened(), BrokerConnection.ask, [code]
    await grow(log, 1)

    async def ask_and_fail_once(self, *requests):
        answers = await ask(self, *requests)
        if isinstance(requests[0], FetchRequest) and codes:
            answers[0].error_code = codes.pop()
        return answers

    monkeypatch.setattr(BrokerConnection, "ask", ask_and_fail_once)
    assert (len(await read_all(log)), codes) == (2, [])
