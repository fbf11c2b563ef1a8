"""The topics of an application's workers: their names, their settings and their creation."""

from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager

from storage_adapters.errors import InvalidInput, LogMismatch, StorageError
from storage_adapters.kafka import admin
from storage_adapters.kafka.settings import Settings as Brokers
from storage_adapters.kafka.settings import parse_url
from storage_adapters.kafka.topic import Topic
from storage_adapters.urls import redact

_MESSAGE_BYTES = 1_000_000
# Above the 1,000,000 bytes up to which librdkafka fills a batch.
_EVERY_TOPIC = {"cleanup.policy": "delete", "max.message.bytes": "1048588"}
_COMMANDS = {
    # Compaction would drop all but the last command of a workspace.
    "cleanup.policy": "delete",
    # An old command is told from a new one by its time, so no sender's clock may set that.
    "message.timestamp.type": "LogAppendTime",
    # The broker unpacks each batch: no codec is needed here, and none unpacks to gigabytes.
    "compression.type": "uncompressed",
}


def brokers_of(log: object) -> Brokers:
    if not isinstance(log, str) or not log.startswith("kafka://"):
        raise InvalidInput(
            f"workers and their clients need a log on Kafka, such as kafka://HOST:9092, not "
            f"{redact(str(log))!r}; on another log, use `connect`"
        )
    return parse_url(log)


class Topics:
    def __init__(self, brokers: Brokers, name: str, timeout_seconds: float) -> None:
        self.brokers = brokers
        self.commands = Topic(brokers, f"{name}.commands", timeout_seconds)
        self.replies = Topic(brokers, f"{name}.replies", timeout_seconds)
        self.dead_letters = Topic(brokers, f"{name}.dead-letters", timeout_seconds)

    @asynccontextmanager
    async def closing(self) -> AsyncIterator["Topics"]:
        try:
            yield self
        finally:
            for topic in (self.commands, self.replies, self.dead_letters):
                await topic.close()

    async def prepare(self, partitions: int) -> None:
        """Create what is missing, and refuse what is unfit. Clients wait for the last one."""
        await _prepare(self.dead_letters, partitions, {})
        await _prepare(self.replies, partitions, {})
        await _prepare(self.commands, partitions, _COMMANDS)


async def count_partitions(topic: Topic) -> int:
    return len((await topic.persist(topic.locate)).partitions)


async def _prepare(topic: Topic, partitions: int, required: Mapping[str, str]) -> None:
    if not await admin.exists(topic):
        await admin.create(topic, partitions, {**_EVERY_TOPIC, **required})
    if (found := await count_partitions(topic)) != partitions:
        raise LogMismatch(
            f"{topic.where} has {found} partitions, but the log has {partitions}; delete the "
            "topic, and a worker will create it anew"
        )
    if faults := list(_faults(await admin.read_config(topic), required)):
        raise StorageError(f"{topic.where}: {'; '.join(faults)} (with kafka-configs.sh --alter)")


def _faults(config: Mapping[str, str], required: Mapping[str, str]) -> Iterator[str]:
    for key, wanted in required.items():
        if config.get(key, wanted) != wanted:
            yield f"{key} is {config[key]}, set it to {wanted}"
    if (largest := int(config.get("max.message.bytes", _MESSAGE_BYTES))) < _MESSAGE_BYTES:
        yield f"max.message.bytes is {largest}, set it to {_MESSAGE_BYTES} or more"
