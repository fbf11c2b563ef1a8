"""Numbers a second from several processes that each make one blocking call at a time."""

import gc
import multiprocessing
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from multiprocessing.connection import Connection
from random import Random
from time import monotonic, process_time, sleep
from typing import NamedTuple

from benchmarks import peers, product
from benchmarks.bench import Bench
from benchmarks.load import Connect, Sample, require_whole, summarize


class Pause(NamedTuple):
    """What a process does after each call, as a web worker does other work."""

    label: str
    spend: Callable[[], None]


def _compute(seconds: float) -> None:
    end = process_time() + seconds
    while process_time() < end:
        sum(range(500))


_PAUSES = {
    "paused": Pause("2 ms of sleep between calls", partial(sleep, 0.002)),
    "working": Pause("3 ms of work between calls", partial(_compute, 0.003)),
}


class Case(NamedTuple):
    work: str
    #: Given the number of counters, sets up new ones, and yields how a process connects to them.
    prepare: Callable[[Bench, int], AbstractContextManager[Connect]]
    processes: int
    counters: int
    #: A key of `_PAUSES`.
    pause: str | None = None


_SOURCES: dict[str, tuple[str, Callable[[Bench, int], AbstractContextManager[Connect]]]] = {
    "row_lock": ("Row lock, PostgreSQL", peers.blocking_row_lock),
    "sqlite": ("`next`, SQLite", partial(product.blocking_next, backend="sqlite")),
    "postgres": ("`next`, PostgreSQL", partial(product.blocking_next, backend="postgres")),
    "shared_sqlite": (
        "Shared writer, SQLite",
        partial(product.next_through_shared_writer, backend="sqlite"),
    ),
    "shared_postgres": (
        "Shared writer, PostgreSQL",
        partial(product.next_through_shared_writer, backend="postgres"),
    ),
    "server_sqlite": ("Server, SQLite", partial(product.next_through_server, backend="sqlite")),
    "server_postgres": (
        "Server, PostgreSQL",
        partial(product.next_through_server, backend="postgres"),
    ),
}
_TAKING_TURNS = ("row_lock", "sqlite", "postgres")
_SHARED = ("shared_sqlite", "shared_postgres")
#: The sources that run with so many processes and counters.
_SHAPES = {
    (1, 1): (*_TAKING_TURNS, "shared_sqlite", "server_sqlite"),
    (4, 1): _TAKING_TURNS,
    (16, 1): (*_TAKING_TURNS, *_SHARED, "server_sqlite", "server_postgres"),
    (16, 1000): (*_TAKING_TURNS, *_SHARED, "server_sqlite"),
    (64, 1): ("row_lock", "server_sqlite"),
}
#: The sources that run with each pause, in 16 processes and on one counter.
_WITH_PAUSE = {"paused": (*_TAKING_TURNS, "server_sqlite"), "working": (*_TAKING_TURNS, *_SHARED)}
#: Named by source, processes and counters: `sqlite_16x1000`.
CASES = {
    f"{source}_{processes}x{counters}": Case(*_SOURCES[source], processes, counters)
    for (processes, counters), sources in _SHAPES.items()
    for source in sources
} | {
    f"{source}_16x1_{pause}": Case(f"{work}, {_PAUSES[pause].label}", prepare, 16, 1, pause)
    for pause, sources in _WITH_PAUSE.items()
    for source, (work, prepare) in _SOURCES.items()
    if source in sources
}


def yardstick(name: str) -> str:
    """The row lock with as many processes and counters, and the same pause."""
    case = CASES[name]
    shape = f"row_lock_{case.processes}x{case.counters}"
    return f"{shape}_{case.pause}" if case.pause else shape


class _Report(NamedTuple):
    #: The counter and the number of every call, the warm-up's too.
    taken: list[tuple[int, int]]
    latencies: list[float]
    ended: float


async def measure(bench: Bench, name: str) -> list[Sample]:
    case = CASES[name]
    with case.prepare(bench, case.counters) as connect:
        found = drive(connect, case.processes, case.counters, bench.scale.seconds, case.pause)
    return [(name + suffix, value) for suffix, value in found]


def drive(
    connect: Connect, processes: int, counters: int, seconds: float, pause: str | None = None
) -> list[Sample]:
    """The rate, p50, p99, and the calls of the slowest process as a share of the average."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "storage_adapters.postgres"])
    with ExitStack() as stack:
        pipes = []
        for seed in range(processes):
            ours, theirs = context.Pipe()
            child = context.Process(target=_call, args=(connect, counters, pause, seed, theirs))
            with theirs:
                child.start()
            stack.callback(child.join)
            stack.callback(child.kill)
            pipes.append(stack.enter_context(ours))
        for pipe in pipes:
            pipe.recv()
        # With many counters, each process needs longer to have met them all.
        start = monotonic() + (seconds if counters > 1 else seconds / 4)
        for pipe in pipes:
            pipe.send((start, start + seconds))
        reports: list[_Report] = [pipe.recv() for pipe in pipes]
    taken = defaultdict(list)
    for report in reports:
        for counter, number in report.taken:
            taken[counter].append(number)
    for numbers in taken.values():
        require_whole(numbers)
    latencies = [latency for report in reports for latency in report.latencies]
    found = summarize(latencies, max(report.ended for report in reports) - start)
    least = min(len(report.latencies) for report in reports) * processes / len(latencies)
    return [
        ("", found.per_second),
        ("_p50", found.p50_ms),
        ("_p99", found.p99_ms),
        ("_least", least),
    ]


def _call(connect: Connect, counters: int, pause: str | None, seed: int, pipe: Connection) -> None:
    """One process. A call counts if it ends after the warm-up, however long ago it began."""
    random, taken = Random(seed), []
    latencies: list[float] = []
    with connect() as take:
        taken.append((0, take(0)))
        gc.collect()
        pipe.send("connected")
        start, end = pipe.recv()
        now = monotonic()
        while now < end or not latencies:
            asked, counter = now, random.randrange(counters)
            taken.append((counter, take(counter)))
            now = monotonic()
            if now >= start:
                latencies.append(now - asked)
            if pause:
                _PAUSES[pause].spend()
                now = monotonic()
    pipe.send(_Report(taken, latencies, now))
