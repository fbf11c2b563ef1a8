"""Opens the topic `NAME.plog`: creates it if allowed, and refuses one that would lose events."""

from collections.abc import Iterator, Mapping

from storage_adapters.errors import StorageError
from storage_adapters.kafka import admin
from storage_adapters.kafka.broker_tape import BrokerTape
from storage_adapters.kafka.log import KafkaLog
from storage_adapters.kafka.settings import parse_url
from storage_adapters.kafka.topic import Topic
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
    settings = parse_url(url)
    topic = Topic(settings, f"{options.name}.plog", options.timeout_seconds)
    try:
        if not await admin.exists(topic):
            partitions = settle_partitions(settings.address, options, None, DEFAULT_PARTITIONS)
            await admin.create(topic, partitions, _NEW_TOPIC)
        placements = (await topic.persist(topic.locate)).partitions
        replicas = min(placement.replicas for placement in placements.values())
        _judge_settings(topic.where, await admin.read_config(topic), replicas, options.access)
        tapes = [BrokerTape(topic, partition) for partition in range(len(placements))]
        log = KafkaLog(settings.address, tapes, topic.close)
        await log.check_partitions()
        settle_partitions(settings.address, options, log.partitions, DEFAULT_PARTITIONS)
        return log
    except BaseException:
        await topic.close()
        raise


def _judge_settings(where: str, config: Mapping[str, str], replicas: int, access: Access) -> None:
    if faults := list(_faults(config, replicas)):
        message = f"{where} could lose events: {'; '.join(faults)} (with kafka-configs.sh --alter)"
        if access is not Access.READ:  # Reading is how the events are rescued.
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


def _faults(config: Mapping[str, str], replicas: int) -> Iterator[str]:
    for key, wanted in _KEEP_EVERYTHING.items():
        if config.get(key, wanted) != wanted:
            yield f"{key} is {config[key]}, set it to {wanted}"
    minimums = {
        "max.message.bytes": _RECORD_BYTES,
        "min.insync.replicas": admin.IN_SYNC if replicas >= admin.REPLICAS else 1,
    }
    for key, least in minimums.items():
        if int(config.get(key, least)) < least:
            yield f"{key} is {config[key]}, set it to {least} or more"
