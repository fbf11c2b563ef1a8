"""A follower: how soon it gets an event, what it costs while idle, and how fast it catches up."""

import asyncio
import sys
from contextlib import ExitStack, aclosing
from time import monotonic, perf_counter, process_time
from typing import NamedTuple

import sequencer
from benchmarks.bench import Bench, new_name
from benchmarks.load import Sample, require_equal, summarize
from storage_adapters.events.event import decode_event, digest_of
from storage_adapters.ports import Access, Options
from storage_adapters.urls import open_log
from testbed.http_server import ServerProcess


class Case(NamedTuple):
    work: str
    backend: str
    partitions: int
    through_server: bool = False


CASES = {
    "follow_sqlite": Case("SQLite", "sqlite", 1),
    "follow_postgres": Case("PostgreSQL", "postgres", 1),
    "follow_postgres_12": Case("PostgreSQL", "postgres", 12),
    "follow_kafka": Case("Kafka", "kafka", 12),
    "follow_server": Case("SQLite, through a server", "sqlite", 1, through_server=True),
}
_WORKSPACES = 1000
_EVENTS_PER_SECOND = 100
# Each event carries the time of its call. On Linux and macOS all processes share that clock.
_WRITER = f"""
import random, sys, time, sequencer
log, name, count = sys.argv[1:]
with sequencer.connect_blocking(log, "memory://", name=name) as seq:
    for n in range(100):
        seq.last_value(n, "ticket")  # Opens every partition.
    for n in range(int(count)):
        time.sleep(random.expovariate({_EVENTS_PER_SECOND}))
        seq.next(n, "ticket", trace_id=str(time.monotonic()))
"""


async def measure(bench: Bench, name: str) -> list[Sample]:
    case, application, scale = CASES[name], new_name(), bench.scale
    log, rounds = bench.urls(case.backend)[0], max(1, scale.size // 10 // _WORKSPACES)
    async with sequencer.connect(
        log, "memory://", name=application, partitions=case.partitions
    ) as seq:
        for _ in range(rounds):
            await asyncio.gather(*(seq.next(n, "ticket") for n in range(_WORKSPACES)))
    bare = await _read_decode_hash(log, application)
    with ExitStack() as stack:
        url = log
        if case.through_server:
            url = stack.enter_context(ServerProcess(log, name=application)).url
        store = None if case.through_server else "memory://"
        async with sequencer.connect(
            url, store, name=application, reclaim_interval_seconds=0
        ) as seq:
            started, count = perf_counter(), 0
            async for batch in seq.follow(wait=False):
                count += len(batch.events)
            rate = count / (perf_counter() - started)
            require_equal(count, rounds * _WORKSPACES)
            idle = await _idle_share(seq, batch.position, scale.seconds / 2)
            count = max(10, round(scale.seconds * _EVENTS_PER_SECOND))
            writer = await asyncio.create_subprocess_exec(
                sys.executable, "-c", _WRITER, log, application, str(count)
            )
            delays = summarize(await _delays(seq, batch.position, count), scale.seconds)
            require_equal(await writer.wait(), 0)
    return [
        (name, rate),
        (f"{name}_bare", bare),
        (f"{name}_idle", 100 * idle),
        (f"{name}_p50", delays.p50_ms),
        (f"{name}_p99", delays.p99_ms),
    ]


async def _read_decode_hash(url: str, name: str) -> float:
    log = await open_log(url, Options(name=name, access=Access.READ))
    started, count = perf_counter(), 0
    for partition in range(log.partitions):
        async for page in log.read(partition, 1):
            count += len(page)
            for entry in page:
                decode_event(entry)
                digest_of(entry.data)
    seconds = perf_counter() - started
    await log.close()
    return count / seconds


async def _idle_share(seq: sequencer.Connection, position: str, seconds: float) -> float:
    waiting = asyncio.ensure_future(anext(seq.follow(position)))
    used = process_time()
    done, _ = await asyncio.wait([waiting], timeout=seconds)
    used = process_time() - used
    require_equal(done, set())
    waiting.cancel()
    return used / seconds


async def _delays(seq: sequencer.Connection, position: str, count: int) -> list[float]:
    delays: list[float] = []
    async with asyncio.timeout(60 + count), aclosing(seq.follow(position)) as batches:
        while len(delays) < count:
            events = (await anext(batches)).events
            delays += [monotonic() - float(event.trace_id or "") for event in events]
    require_equal(len(delays), count)
    return delays
