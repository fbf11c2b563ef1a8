"""Restart, rebuild, verify and queries, on a large SQLite log.

A rebuild checks the whole log before it clears a store, so it reads the log twice unless the store
is empty. It folds each event in Python, and writes a row of the WLog index for it.
"""

import asyncio
import statistics
import sys
from collections.abc import Awaitable, Callable
from functools import partial
from random import Random
from time import perf_counter

import sequencer
from benchmarks.bench import Bench
from benchmarks.load import Sample, require_equal
from storage_adapters.events.event import decode_event, digest_of
from storage_adapters.ports import Access, Options
from storage_adapters.urls import open_storage

WORKSPACES = 1000
#: Just under half of `max_unflushed_events`, where the flusher sets out without waiting.
UNFLUSHED = 3999
_REPEATS = 21
_CRASH = f"""
import asyncio, os, signal, sys, sequencer
async def main():
    async with sequencer.connect(sys.argv[1], flush_interval_seconds=3600) as seq:
        await asyncio.gather(*(seq.next(n % {WORKSPACES}, "ticket") for n in range({UNFLUSHED})))
        os.kill(os.getpid(), signal.SIGKILL)
asyncio.run(main())
"""


async def fill(bench: Bench, events: int) -> str:
    """A new log of `next` events, by its URL."""
    url, _ = bench.urls("sqlite")
    async with sequencer.connect(url) as seq:
        for turn in range(1, events // WORKSPACES + 1):
            numbers = await asyncio.gather(*(seq.next(n, "ticket") for n in range(WORKSPACES)))
            require_equal(set(numbers), {turn})
    return url


async def measure(small: str, large: str) -> list[Sample]:
    async with sequencer.connect_admin(large) as admin:
        events = await admin.log().count()

        async def verify() -> None:
            report = await admin.verify()
            require_equal((report.findings, report.not_compared), ([], []))

        samples = [
            ("read_loop", events / await _seconds(partial(_read_decode_hash, large))),
            ("rebuild", events / await _seconds(admin.rebuild)),
            ("verify", events / await _seconds(verify)),
            *await _queries(admin, events),
        ]
        async with open_storage(large, None, Options()) as (_, store):
            await store.clear(0)
        samples.append(("rebuild_lost", events / await _seconds(admin.rebuild)))
    for _ in range(3):
        samples += [("restart_small", await _restart(small)), ("restart", await _restart(large))]
    return samples


async def _read_decode_hash(url: str) -> None:
    async with open_storage(url, None, Options(access=Access.READ)) as (log, _):
        async for page in log.read(0, 1):
            for entry in page:
                decode_event(entry)
                digest_of(entry.data)


async def _queries(admin: sequencer.Admin, events: int) -> list[Sample]:
    log, random = admin.log(), Random()

    async def get() -> None:
        offset = random.randint(1, events)
        require_equal(getattr(await log.get(offset), "plog_offset", None), offset)

    async def scan(length: int) -> None:
        first = random.randint(1, events - length + 1)
        require_equal(len([event async for event in log.range(first, first + length - 1)]), length)

    queries: dict[str, Callable[[], Awaitable[object]]] = {
        "get": get,
        "first": log.first,
        "last": log.last,
        "range": partial(scan, 100),
        "scan": partial(scan, 10_000),
    }
    return [
        (name, 1000 * statistics.median([await _seconds(query) for _ in range(_REPEATS)]))
        for name, query in queries.items()
    ]


async def _restart(url: str) -> float:
    """Milliseconds from `connect` to the first number, after a writer was killed."""
    await (await asyncio.create_subprocess_exec(sys.executable, "-c", _CRASH, url)).wait()
    async with sequencer.connect_admin(url) as admin:
        [status] = await admin.status()
        last = await admin.log(workspace=0).last()
    require_equal(status.lag, UNFLUSHED)
    started = perf_counter()
    async with sequencer.connect(url) as seq:
        number = await seq.next(0, "ticket")
        seconds = perf_counter() - started
    require_equal(number - 1, last and last.result)
    return 1000 * seconds


async def _seconds(work: Callable[[], Awaitable[object]]) -> float:
    started = perf_counter()
    await work()
    return perf_counter() - started
