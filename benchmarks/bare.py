"""What the bare Sequencer adds to the cache that it is built on.

It makes three calls and a coroutine, checks their order, names and range, and moves the checkpoint.
The benchmark stays on one workspace, which spares the Sequencer a look-up.
"""

import asyncio
from time import perf_counter

from cachetools import LRUCache

import sequencer
from benchmarks.bench import Bench
from benchmarks.load import Sample, require_equal

# Few enough that `start` never refuses. Only these bursts are timed, not the flusher between them.
_BURST = 1000


async def measure(bench: Bench) -> list[Sample]:
    cache: LRUCache[str, int] = LRUCache(100_000)
    cache["acme"] = number = 0
    ours = theirs = 0.0
    async with sequencer.Sequencer({"shop": {"order": 1}}, lambda first: []) as numbers:
        while ours < bench.scale.seconds / 4:
            await asyncio.sleep(0.001)
            await numbers.wait_ready()
            started = perf_counter()
            for _ in range(_BURST):
                numbers.start("shop", "acme")
                number = await numbers.next("order")
                numbers.flush()
            between = perf_counter()
            for _ in range(_BURST):
                cache["acme"] = cache["acme"] + 1
            ours, theirs = ours + between - started, theirs + perf_counter() - between
            require_equal(number, cache["acme"])
    return [("bare_us", 1e6 * ours / number), ("cachetools_us", 1e6 * theirs / number)]
