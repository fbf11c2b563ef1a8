"""Drives a source of numbers with concurrent callers, and checks what it gives."""

import asyncio
import gc
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from contextlib import AbstractContextManager
from itertools import count
from time import perf_counter

from msgspec import Struct

#: A figure's name, and one measurement of it.
Sample = tuple[str, float]
#: Given a caller's index and a counter's, takes that counter's next number.
Take = Callable[[int, int], Awaitable[int]]
#: Given a counter's index, takes its next number.
BlockingTake = Callable[[int], int]
#: Runs in a process of its own, so it must be picklable.
Connect = Callable[[], AbstractContextManager[BlockingTake]]


class Measurement(Struct, frozen=True):
    per_second: float
    p50_ms: float
    p99_ms: float


class WrongNumbers(Exception):
    pass


def require_equal(found: object, expected: object) -> None:
    if found != expected:
        raise WrongNumbers(f"a repeat or a gap: {found} stands where {expected} belongs")


def require_whole(numbers: Iterable[int]) -> None:
    for expected, number in enumerate(sorted(numbers), 1):
        require_equal(number, expected)


async def drive(
    take: Take, *, callers: int, counters: int, seconds: float, warm_up_seconds: float
) -> Measurement:
    """Each caller asks again as soon as it has its answer. Calls go round the counters."""
    taken: defaultdict[int, list[int]] = defaultdict(list)
    turns = count()

    async def call_until(end: float, caller: int, latencies: list[float]) -> None:
        while (asked := perf_counter()) < end:
            counter = next(turns) % counters
            taken[counter].append(await take(caller, counter))
            latencies.append(perf_counter() - asked)

    async def phase(length: float) -> tuple[list[float], float]:
        latencies: list[float] = []
        started = perf_counter()
        await asyncio.gather(*(call_until(started + length, n, latencies) for n in range(callers)))
        return latencies, perf_counter() - started

    await phase(warm_up_seconds)
    gc.collect()
    latencies, elapsed = await phase(seconds)
    for numbers in taken.values():
        require_whole(numbers)
    return summarize(latencies, elapsed)


def summarize(latencies: list[float], elapsed: float) -> Measurement:
    latencies.sort()
    p50, p99 = (1000 * latencies[int(len(latencies) * share)] for share in (0.5, 0.99))
    return Measurement(len(latencies) / elapsed, p50, p99)
