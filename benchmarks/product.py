"""The product's workloads, with default settings. Each opens a new log, and yields its `Take`."""

import asyncio
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import AbstractAsyncContextManager, ExitStack, asynccontextmanager, contextmanager
from functools import partial
from itertools import count
from typing import Any

import sequencer
from benchmarks.bench import Bench, new_name
from benchmarks.load import BlockingTake, Connect, Take
from benchmarks.peers import DOCUMENT
from projections.numbers import BUILT_IN
from testbed.http_server import ServerProcess
from testbed.shared_writers import shared_writers
from testbed.worker import WorkerProcess

app = sequencer.App()


@app.command("insert")
async def insert(tx: sequencer.Transaction, payload: str) -> int:
    return await tx.insert(payload) - BUILT_IN[sequencer.CRECORD_ID].start + 1


def _connect(
    bench: Bench, backend: str, **settings: Any
) -> AbstractAsyncContextManager[sequencer.Connection]:
    return sequencer.connect(*bench.urls(backend), app=app, name=new_name(), **settings)


@asynccontextmanager
async def next_number(
    bench: Bench, callers: int, counters: int, backend: str = "sqlite", **settings: Any
) -> AsyncIterator[Take]:
    async with _connect(bench, backend, **settings) as seq:
        yield lambda caller, counter: seq.next(f"shop-{counter}", "ticket")


@contextmanager
def blocking_next(bench: Bench, counters: int, backend: str) -> Iterator[Connect]:
    yield partial(_connect_blocking, *bench.urls(backend), new_name())


@contextmanager
def next_through_server(bench: Bench, counters: int, backend: str) -> Iterator[Connect]:
    name = new_name()
    with ServerProcess(bench.urls(backend)[0], name=name) as server:
        yield partial(_connect_blocking, server.url, None, name)


@contextmanager
def next_through_shared_writer(bench: Bench, counters: int, backend: str) -> Iterator[Connect]:
    urls = bench.urls(backend)
    with shared_writers() as writers:
        yield partial(_connect_blocking, *urls, new_name(), writers.temporary_folder)


def shared_writer_in(temporary_folder: str | None) -> dict[str, Any]:
    """The setting for a process from the fork server, which has not inherited our TMPDIR."""
    if temporary_folder is None:
        return {}
    tempfile.tempdir = temporary_folder
    return {"shared_writer": True}


@contextmanager
def _connect_blocking(
    log: str, store: str | None, name: str, writers_folder: str | None = None
) -> Iterator[BlockingTake]:
    settings = shared_writer_in(writers_folder)
    with sequencer.connect_blocking(log, store, name=name, **settings) as seq:
        yield lambda counter: seq.next(f"shop-{counter}", "ticket")


@asynccontextmanager
async def next_uncached(bench: Bench, callers: int, counters: int) -> AsyncIterator[Take]:
    """The workspaces are in the store, and have left the cache before their turn comes again."""
    async with _connect(bench, "sqlite", cache_size=counters // 20) as seq:
        for first in range(0, counters, 1000):
            await asyncio.gather(
                *(seq.next(f"shop-{n}", "old") for n in range(first, first + 1000))
            )
        yield lambda caller, counter: seq.next(f"shop-{counter}", "ticket")


@asynccontextmanager
async def through_workers(
    bench: Bench, callers: int, counters: int, workers: int, name: str | None = None
) -> AsyncIterator[Take]:
    """From a command's way into Kafka to its reply, with two partitions."""
    name = name or new_name()
    with ExitStack() as stack:
        fleet = [
            stack.enter_context(WorkerProcess(bench.kafka, bench.redis, name, partitions=2))
            for _ in range(workers)
        ]
        async with asyncio.timeout(60):
            while not all(w.ready and w.metric("sequencer_worker_partitions") for w in fleet):
                await asyncio.sleep(0.1)
        async with sequencer.Client(bench.kafka, name=name) as client:
            yield lambda caller, counter: client.next(f"shop-{counter}", "ticket")
        for worker in fleet:
            worker.stop()


@asynccontextmanager
async def issue_document(bench: Bench, callers: int, counters: int) -> AsyncIterator[Take]:
    series = {"invoice": {"format": "INV-{0000}", "gaps": "strict_gapless"}}
    objects = count()
    async with _connect(bench, "sqlite", series=series) as seq:

        async def take(caller: int, counter: int) -> int:
            ref = ("invoice", next(objects))
            return (await seq.documents.issue(counter, "invoice", object_ref=ref)).counter

        yield take


@asynccontextmanager
async def insert_record(
    bench: Bench, callers: int, counters: int, trust_level: int
) -> AsyncIterator[Take]:
    async with _connect(bench, "sqlite", trust_level=trust_level) as seq:

        async def take(caller: int, counter: int) -> int:
            return int((await seq.execute(counter, "insert", DOCUMENT)).result)

        yield take
