"""Creates a topic, and checks its settings."""

from collections.abc import Mapping
from typing import Any

from aiokafka import errors as kafka
from aiokafka.protocol.admin import CreateTopicsRequest, DescribeConfigsRequest

from storage_adapters.kafka.client.connections import BrokerConnection
from storage_adapters.kafka.client.failures import raise_for
from storage_adapters.kafka.client.topic import Topic
from storage_adapters.rules import logger

REPLICAS = 3
IN_SYNC = 2
_TOPIC_RESOURCE = 2
_FORBIDDEN = (kafka.PolicyViolationError.errno, kafka.InvalidConfigurationError.errno)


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
    """Create the topic, as well replicated as the cluster allows, unless another process has.

    Settings that the cluster forbids keep their defaults, which the caller must then check.
    """

    async def ask(
        connection: BrokerConnection, replicas: int, entries: list[Any], *, dry_run: bool = False
    ) -> tuple[int, str]:
        wanted: Any = (topic.name, partitions, replicas, [], entries)
        request = CreateTopicsRequest([wanted], int(topic.timeout_seconds * 1000), dry_run)
        [answer] = await connection.ask(request)
        [(_, code, detail)] = answer.topic_errors
        return code, detail

    async def is_allowed(connection: BrokerConnection, replicas: int, entry: Any) -> bool:
        return (await ask(connection, replicas, [entry], dry_run=True))[0] not in _FORBIDDEN

    async def attempt() -> None:
        async with topic.connect((await topic.describe()).controller) as connection:
            # The live brokers are not counted: one that is down for now can still get a replica.
            for replicas in range(REPLICAS, 0, -1):
                entries = [*config.items(), ("min.insync.replicas", str(in_sync_for(replicas)))]
                code, detail = await ask(connection, replicas, entries)
                if code in _FORBIDDEN:  # No code names the forbidden setting, so try each.
                    allowed = [
                        entry for entry in entries if await is_allowed(connection, replicas, entry)
                    ]
                    code, detail = await ask(connection, replicas, allowed)
                if code != kafka.InvalidReplicationFactorError.errno:
                    break
        if code != kafka.TopicAlreadyExistsError.errno:
            raise_for(code, detail)

    await topic.retry(attempt)


async def read_config(topic: Topic) -> dict[str, str]:
    """The settings that the cluster shows to this user."""

    async def attempt() -> dict[str, str]:
        async with topic.connect((await topic.locate()).controller) as connection:
            request = DescribeConfigsRequest([(_TOPIC_RESOURCE, topic.name, None)])
            [answer] = await connection.ask(request)
        [(code, detail, _, _, entries)] = answer.resources
        if code != kafka.TopicAuthorizationFailedError.errno:
            raise_for(code, detail)
        return {key: value for key, value, *_ in entries if value is not None}

    return await topic.retry(attempt)


def config_faults(
    where: str, config: Mapping[str, str], required: Mapping[str, str], minimums: Mapping[str, int]
) -> str:
    """Which of a topic's settings are wrong, and how to mend them. Empty if none is.

    Warns of those that cannot be read.
    """
    wanted = {**required, **{key: f"{least} or more" for key, least in minimums.items()}}
    if hidden := [f"{key} is {value}" for key, value in wanted.items() if key not in config]:
        logger.warning(
            "cannot check that %s for %s: grant DescribeConfigs, or make sure of it yourself",
            ", ".join(hidden),
            where,
        )
    wrong = [key for key, value in required.items() if config.get(key, value) != value]
    wrong += [key for key, least in minimums.items() if int(config.get(key, least)) < least]
    faults = "; ".join(f"{key} is {config[key]}, set it to {wanted[key]}" for key in wrong)
    return faults and f"{faults} (with kafka-configs.sh --alter)"
