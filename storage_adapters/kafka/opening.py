"""Opens the topic `NAME.plog`: creates it if allowed, and refuses one that would lose events."""

from collections.abc import Mapping
from functools import partial

from storage_adapters.errors import StorageError
from storage_adapters.kafka.client import admin
from storage_adapters.kafka.client.cluster import parse_url
from storage_adapters.kafka.client.partition import BrokerPartition, ends_of
from storage_adapters.kafka.client.topic import Topic
from storage_adapters.kafka.log import KafkaLog
from storage_adapters.ports import Access, Options
from storage_adapters.rules import logger, settle_partitions

DEFAULT_PARTITIONS = 12
_KEEP_EVERYTHING = {
    "retention.ms": "-1",
    "retention.bytes": "-1",
    "cleanup.policy": "delete",
    "unclean.leader.election.enable": "false",
}
#: The largest append, with room for the record around it.
_RECORD_BYTES = 1_000_000
_NEW_TOPIC = _KEEP_EVERYTHING | {
    "max.message.bytes": str(_RECORD_BYTES),
    "compression.type": "producer",
}


async def open_log(url: str, options: Options) -> KafkaLog:
    cluster = parse_url(url, options.kafka_token_provider, options.timeout_seconds)
    topic = Topic(cluster, f"{options.name}.plog", options.timeout_seconds)
    try:
        if not await admin.exists(topic):
            partitions = settle_partitions(cluster.address, options, None, DEFAULT_PARTITIONS)
            await admin.create(topic, partitions, _NEW_TOPIC)
        placements = (await topic.retry(topic.locate)).partitions
        replicas = min(placement.replicas for placement in placements.values())
        config = await admin.read_config(topic)
        _judge_settings(topic.where, config, replicas, options.access)
        in_sync = min(replicas, int(config.get("min.insync.replicas", admin.in_sync_for(replicas))))
        raws = [BrokerPartition(topic, n, in_sync) for n in range(len(placements))]
        log = KafkaLog(cluster.address, raws, topic.close, partial(ends_of, topic))
        await log.check_partitions()
        settle_partitions(cluster.address, options, log.partitions, DEFAULT_PARTITIONS)
        return log
    except BaseException:
        await topic.close()
        raise


def _judge_settings(where: str, config: Mapping[str, str], replicas: int, access: Access) -> None:
    least = {"max.message.bytes": _RECORD_BYTES, "min.insync.replicas": admin.in_sync_for(replicas)}
    if faults := admin.config_faults(where, config, _KEEP_EVERYTHING, least):
        message = f"{where} could lose events: {faults}"
        if access is not Access.READ:  # Reading stays allowed, so that events can be rescued.
            raise StorageError(message)
        logger.warning(message)
    if replicas < admin.REPLICAS and access is not Access.READ:
        logger.warning(
            "%s has a replication factor of %d: a broker's crash can lose acknowledged events; "
            "use %d in production",
            where,
            replicas,
            admin.REPLICAS,
        )
