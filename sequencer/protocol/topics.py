"""The topics of an application's workers: their names, their settings and their creation."""

from collections.abc import Mapping

from sequencer.errors import InvalidInput, LogMismatch, StorageError
from sequencer.processor.settings import Settings
from storage_adapters.kafka.client import admin
from storage_adapters.kafka.client.cluster import parse_url
from storage_adapters.kafka.client.topic import Topic
from storage_adapters.urls import redact

_MESSAGE_BYTES = 1_000_000
# librdkafka fills a batch with up to 1,000,000 bytes, so a topic must accept a little more.
_EVERY_TOPIC = {"cleanup.policy": "delete", "max.message.bytes": "1048588"}
# With this setting the broker unpacks each batch, and refuses one that is then too large.
_NEW_COMMANDS = _EVERY_TOPIC | {"compression.type": "uncompressed"}
_COMMANDS = {
    # Compaction would drop all but the last command of a workspace.
    "cleanup.policy": "delete",
    # A command's timestamp tells whether it is old or new, so the broker's clock must set it.
    "message.timestamp.type": "LogAppendTime",
}


class Topics:
    def __init__(self, log: object, settings: Settings) -> None:
        if not isinstance(log, str) or not log.startswith("kafka://"):
            raise InvalidInput(
                f"workers and their clients need a log on Kafka, such as kafka://HOST:9092, not "
                f"{redact(str(log))!r}; on another log, use `connect`"
            )
        cluster = parse_url(log, settings.kafka_token_provider, settings.storage_timeout_seconds)
        self.commands, self.replies, self.dead_letters = (
            Topic(cluster, f"{settings.name}.{suffix}", settings.storage_timeout_seconds)
            for suffix in ("commands", "replies", "dead-letters")
        )

    async def close(self) -> None:
        for topic in (self.commands, self.replies, self.dead_letters):
            await topic.close()

    async def prepare(self, partitions: int) -> None:
        """Create the missing topics, and refuse those with wrong settings.

        The commands topic comes last, since a client takes it as the sign that all three exist.
        """
        await _prepare(self.dead_letters, partitions, _EVERY_TOPIC, {})
        await _prepare(self.replies, partitions, _EVERY_TOPIC, {})
        await _prepare(self.commands, partitions, _NEW_COMMANDS, _COMMANDS)


async def _prepare(
    topic: Topic, partitions: int, preferred: Mapping[str, str], required: Mapping[str, str]
) -> None:
    if not await admin.exists(topic):
        await admin.create(topic, partitions, {**preferred, **required})
    if (found := await topic.count_partitions()) != partitions:
        raise LogMismatch(
            f"{topic.where} has {found} partitions, but the log has {partitions}; delete the "
            "topic, and a worker will create it anew"
        )
    config = await admin.read_config(topic)
    if faults := admin.config_faults(
        topic.where, config, required, {"max.message.bytes": _MESSAGE_BYTES}
    ):
        raise StorageError(f"{topic.where}: {faults}")
