"""The server's rate of issuing while browsers load a large tenant's pages without a pause."""

import asyncio
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from http.client import HTTPConnection
from itertools import cycle
from time import monotonic

import sequencer
from benchmarks.bench import Bench
from benchmarks.load import BlockingTake, Sample
from benchmarks.processes import drive
from testbed.http_server import ServerProcess
from testbed.server import HOST

_PROCESSES = 16
_PAGES = ["/", "/tenant?tenant=large", "/audit?tenant=large", "/search?tenant=large&q=7"]
#: Each visitor's round. The downloads keep reading the tenant's history from its start.
_VISITORS = [_PAGES, _PAGES, ["/audit.csv?tenant=large"], ["/audit.csv?tenant=large"]]


async def measure(bench: Bench) -> list[Sample]:
    log, seconds = bench.urls("sqlite")[0], bench.scale.seconds
    large = bench.scale.size // 10_000
    async with sequencer.connect(log, partitions=1) as seq:
        for tenant, thousands in (("large", large), ("small", 1)):
            await seq.documents.define(tenant, "invoice", format="{0}")
            for _ in range(thousands):
                await asyncio.gather(*(seq.documents.issue(tenant, "invoice") for _ in range(1000)))
    with ServerProcess(log) as server:

        def rate(sequence: str) -> float:
            return drive(partial(_connect, server.url, sequence), _PROCESSES, 1, seconds)[0][1]

        found = [
            (f"pages_{name}_ms", _load_ms(server.port, f"/tenant?tenant={tenant}"))
            for name, tenant in (("small", "small"), ("first", "large"), ("again", "large"))
        ]
        before = rate("before")
        with _visited(server.port):
            visited = rate("visited")
        alone = (before + rate("after")) / 2
    return [
        *found,
        ("pages_events", large * 1000),
        ("pages_alone", alone),
        ("pages_share", visited / alone),
    ]


@contextmanager
def _connect(url: str, sequence: str) -> Iterator[BlockingTake]:
    with sequencer.connect_blocking(url) as seq:
        yield lambda counter: seq.next("shop", sequence)


def _load(port: int, path: str, stopping: threading.Event) -> None:
    """Asks again while the server is still reading, as a browser does."""
    while not stopping.is_set():
        connection = HTTPConnection(HOST, port, timeout=30)
        try:
            connection.request("GET", path)
            with connection.getresponse() as response:
                while response.read(16_384) and not stopping.is_set():
                    pass
        finally:
            connection.close()
        if response.status == 200:
            return
        if not response.getheader("refresh"):
            raise RuntimeError(f"{path} answered {response.status}")


def _load_ms(port: int, path: str) -> float:
    began = monotonic()
    _load(port, path, threading.Event())
    return (monotonic() - began) * 1000


@contextmanager
def _visited(port: int) -> Iterator[None]:
    stopping = threading.Event()

    def visit(paths: list[str]) -> None:
        for path in cycle(paths):
            if stopping.is_set():
                return
            _load(port, path, stopping)

    with ThreadPoolExecutor(len(_VISITORS)) as threads:
        visitors = threads.map(visit, _VISITORS)
        try:
            yield
        finally:
            stopping.set()
        list(visitors)
