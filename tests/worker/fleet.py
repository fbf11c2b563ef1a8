"""Workers of one application, and its topics as a librdkafka client sees them."""

import asyncio
import json
import time
import uuid
from contextlib import ExitStack, asynccontextmanager, closing
from itertools import count

from confluent_kafka import Consumer, KafkaError, Producer, TopicPartition

import sequencer
from sequencer.engine.chain import read_events
from sequencer.routing import partition_of
from storage_adapters.ports import Access, Options
from storage_adapters.urls import open_log
from testbed.worker import WorkerProcess

PATIENCE_SECONDS = 60


async def until(condition):
    async with asyncio.timeout(PATIENCE_SECONDS):
        while not condition():
            await asyncio.sleep(0.02)


def ticket(id, workspace, **more):
    command = {"command": "next", "payload": {"sequence": "ticket"}}
    return {"id": id, "workspace": workspace} | command | more


class Fleet(ExitStack):
    def __init__(self, log, store, partitions):
        super().__init__()
        self.log, self.store, self.partitions = log, store, partitions
        self.name = f"test-{uuid.uuid4().hex[:12]}"
        self.kafka = {"bootstrap.servers": log.removeprefix("kafka://")}

    def worker(self, **settings):
        defaults = {"app": "tests.worker.app:app", "partitions": self.partitions}
        worker = WorkerProcess(self.log, self.store, self.name, **defaults | settings)
        self.callback(worker.close)
        worker.spawn()
        return worker

    async def start(self, **settings):
        worker = self.worker(**settings)
        await asyncio.to_thread(worker.start)
        return worker

    def client(self, **settings):
        defaults = {"name": self.name, "timeout_seconds": PATIENCE_SECONDS}
        return sequencer.Client(self.log, **defaults | settings)

    def workspace_in(self, partition):
        names = (f"{uuid.uuid4().hex[:8]}-{n}" for n in count())
        return next(name for name in names if self.home(name) == partition)

    def home(self, workspace):
        return partition_of(workspace, self.partitions)

    def produce(self, values, config=None, topic="commands", **where):
        """Send by librdkafka, which by default picks the partition by the key's CRC32."""
        producer, outcomes = Producer(self.kafka | (config or {})), []
        for value in values:
            data = json.dumps(value) if isinstance(value, dict) else value
            key = {"key": str(value["workspace"])} if isinstance(value, dict) else {}
            producer.produce(
                f"{self.name}.{topic}",
                data,
                on_delivery=lambda error, record: outcomes.append(error or record.partition()),
                **key | where,
            )
        assert producer.flush(PATIENCE_SECONDS) == 0
        assert all(isinstance(outcome, int) for outcome in outcomes), outcomes

    def consumer(self, group="reader"):
        config = {"group.id": f"{self.name}.{group}", "enable.auto.commit": False}
        quick = {"enable.partition.eof": True, "fetch.wait.max.ms": 10}
        return closing(Consumer(self.kafka | config | quick))

    def places(self, topic, *offset):
        return [TopicPartition(f"{self.name}.{topic}", n, *offset) for n in range(self.partitions)]

    def records(self, topic):
        """All that the topic holds now."""
        records, ended = [], set()
        with self.consumer() as consumer:
            consumer.assign(self.places(topic, 0))
            while len(ended) < self.partitions:
                record = consumer.poll(PATIENCE_SECONDS)
                if record.error():
                    assert record.error().code() == KafkaError._PARTITION_EOF
                    ended.add(record.partition())
                else:
                    records.append(record)
        return records

    def replies(self, enough=lambda replies: True, **having):
        """The replies with these fields, once there are `enough`."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            replies = [json.loads(record.value()) for record in self.records("replies")]
            replies = [reply for reply in replies if having.items() <= reply.items()]
            if enough(replies):
                return replies
            assert time.monotonic() < deadline, replies[-5:]

    def uncommitted(self):
        """How many commands lie beyond the group's offsets."""
        with self.consumer("workers") as consumer:
            return sum(
                consumer.get_watermark_offsets(place)[1] - max(place.offset, 0)
                for place in consumer.committed(self.places("commands"))
            )

    def rewind(self):
        with self.consumer("workers") as consumer:
            consumer.commit(offsets=self.places("commands", 0), asynchronous=False)

    @asynccontextmanager
    async def plog(self):
        log = await open_log(self.log, Options(name=self.name, access=Access.WRITE))
        try:
            yield log
        finally:
            await log.close()

    async def events(self):
        async with self.plog() as log:
            partitions = range(self.partitions)
            return [event for n in partitions async for event in read_events(log, n, strict=True)]


def at_least(number):
    return lambda replies: len(replies) >= number
