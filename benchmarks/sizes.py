"""The bytes that a `next` takes in SQLite, Redis and Kafka."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import redis.asyncio
from aiokafka import AIOKafkaConsumer, TopicPartition

import sequencer
from benchmarks.bench import Bench, new_name
from benchmarks.load import Sample
from benchmarks.product import through_workers


async def measure(bench: Bench) -> list[Sample]:
    count = bench.scale.size // 20
    file = bench.new_file()
    await _fill(f"sqlite:///{file}", None, count, workspaces=100)
    name = new_name()
    async with through_workers(bench, 1, 100, workers=1, name=name) as take:
        await _repeat(count, lambda n: take(0, n % 100))
    return [
        ("sqlite_bytes", file.stat().st_size / count),
        ("redis_workspace_bytes", await _in_redis(bench, count, count, wlog_index=False)),
        ("redis_event_bytes", await _in_redis(bench, count, 100)),
        ("redis_command_bytes", await _redis_bytes(bench, name) / count),
        *[
            (f"kafka_{topic}_bytes", await _kafka_bytes(bench, f"{name}.{topic}") / count)
            for topic in ("commands", "plog", "replies")
        ],
    ]


async def _repeat(count: int, call: Callable[[int], Awaitable[int]]) -> None:
    for first in range(0, count, 500):
        await asyncio.gather(*map(call, range(first, min(first + 500, count))))


async def _fill(log: str, store: str | None, count: int, workspaces: int, **settings: Any) -> None:
    async with sequencer.connect(log, store, **settings) as seq:
        await _repeat(count, lambda n: seq.next(f"shop-{n % workspaces}", "ticket"))


async def _in_redis(bench: Bench, count: int, workspaces: int, **settings: Any) -> float:
    name = new_name()
    await _fill("memory://", bench.redis, count, workspaces, name=name, **settings)
    return await _redis_bytes(bench, name) / count


async def _redis_bytes(bench: Bench, name: str) -> int:
    async with redis.asyncio.from_url(bench.redis) as client:
        keys = [key async for key in client.scan_iter(f"*{name}*")]
        return sum([await client.memory_usage(key, samples=0) or 0 for key in keys])


async def _kafka_bytes(bench: Bench, topic: str) -> int:
    """Of keys and values, on one replica."""
    places, size = [TopicPartition(topic, number) for number in range(2)], 0
    async with AIOKafkaConsumer(bootstrap_servers=bench.kafka.removeprefix("kafka://")) as consumer:
        consumer.assign(places)
        await consumer.seek_to_beginning()
        for _ in range(sum((await consumer.end_offsets(places)).values())):
            record = await consumer.getone()
            size += len(record.key or b"") + len(record.value)
    return size
