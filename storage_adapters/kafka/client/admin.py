"""Creates a topic, and checks its settings."""

from collections.abc import Mapping
from typing import Any

from aiokafka import errors as kafka
from aiokafka.protocol.admin import CreateTopicsRequest, DescribeConfigsRequest

from storage_adapters.kafka.client.failures import raise_for
from storage_adapters.kafka.client.topic import Topic

REPLICAS = 3
IN_SYNC = 2
_TOPIC_RESOURCE = 2


def in_sync_for(replicas: int) -> int:
    """The least safe `min.insync.replicas`."""
    return IN_SYNC if replicas >= REPLICAS else 1


async def exists(topic: Topic) -> bool:
    async def attempt() -> bool:
        code = (await topic.describe()).error_code
        if code == kafka.UnknownTopicOrPartitionError.errno:
            return False
        raise_for(code)
        return True

    return await topic.retry(attempt)


async def create(topic: Topic, partitions: int, config: Mapping[str, str]) -> None:
    """Create the topic, as well replicated as the cluster allows, unless another process has."""

    async def attempt() -> None:
        async with topic.connect((await topic.describe()).controller) as connection:
            # The live brokers are not counted: one that is down for now can still get a replica.
            for replicas in range(REPLICAS, 0, -1):
                entries = [*config.items(), ("min.insync.replicas", str(in_sync_for(replicas)))]
                wanted: Any = (topic.name, partitions, replicas, [], entries)
                request = CreateTopicsRequest([wanted], int(topic.timeout_seconds * 1000), False)
                [answer] = await connection.ask(request)
                [(_, code, detail)] = answer.topic_errors
                if code != kafka.InvalidReplicationFactorError.errno:
                    break
        if code != kafka.TopicAlreadyExistsError.errno:
            raise_for(code, detail)

    await topic.retry(attempt)


async def read_config(topic: Topic) -> dict[str, str]:
    async def attempt() -> dict[str, str]:
        async with topic.connect((await topic.locate()).controller) as connection:
            request = DescribeConfigsRequest([(_TOPIC_RESOURCE, topic.name, None)])
            [answer] = await connection.ask(request)
        [(code, detail, _, _, entries)] = answer.resources
        raise_for(code, detail)
        return {key: value for key, value, *_ in entries}

    return await topic.retry(attempt)


def config_faults(
    config: Mapping[str, str], required: Mapping[str, str], minimums: Mapping[str, int]
) -> str:
    """Which of a topic's settings are wrong, and how to mend them. Empty if none is."""
    wrong = {key: value for key, value in required.items() if config.get(key, value) != value}
    wrong |= {key: f"{n} or more" for key, n in minimums.items() if int(config.get(key, n)) < n}
    faults = "; ".join(f"{key} is {config[key]}, set it to {value}" for key, value in wrong.items())
    return faults and f"{faults} (with kafka-configs.sh --alter)"
