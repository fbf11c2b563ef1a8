"""Memory adapters whose calls a test can hold up or break, and a connection on top of them."""

import asyncio
import time
from contextlib import asynccontextmanager

import sequencer
from sequencer.api.settings import ConnectSettings
from sequencer.api.transports.embedded import EmbeddedTransport
from sequencer.app.app import registry_of
from sequencer.processor.environment import Environment
from sequencer.processor.processor import Processor
from storage_adapters.memory import MemoryLog, MemoryStore

QUICK = {"flush_interval_seconds": 0.001, "retry_interval_seconds": 0.001}
NEVER_FLUSH = {"flush_interval_seconds": 3600}


class Gate:
    """Holds up whoever passes, until it is opened."""

    def __init__(self):
        self.reached = asyncio.Event()
        self.opened = asyncio.Event()

    async def __call__(self):
        self.reached.set()
        await self.opened.wait()


def failing(error, times=None):
    async def hook():
        if times is None or hook.fired < times:
            hook.fired += 1
            raise error

    hook.fired = 0
    return hook


async def nothing():
    pass


class HookedLog(MemoryLog):
    def __init__(self, partitions=1):
        super().__init__(partitions)
        self.before_append = self.after_append = self.before_vouching = nothing
        self.appends = []
        self.entries_read = 0

    async def append(self, partition, after, entries, *, overwrite=False):
        self.appends.append(list(entries))
        await self.before_append()
        head = await super().append(partition, after, entries, overwrite=overwrite)
        await self.after_append()
        return head

    async def require_durable(self, partition, checkpoint):
        await self.before_vouching()
        if checkpoint.digest not in [entry.digest for entry in self.entries[partition]]:
            raise sequencer.LogMismatch("the event is gone")

    async def read(self, *args, **options):
        async for page in super().read(*args, **options):
            self.entries_read += len(page)
            yield page


class HookedStore(MemoryStore):
    def __init__(self):
        super().__init__()
        self.before_read = self.before_flush = nothing
        self.reads = []
        self.flushes = []

    async def read(self, partition, keys):
        self.reads.append(list(keys))
        await self.before_read()
        return await super().read(partition, keys)

    async def flush(self, partition, flush):
        await self.before_flush()
        self.flushes.append(flush)
        return await super().flush(partition, flush)

    @property
    def offset(self):
        return self.shares[0].mark.checkpoint.offset


@asynccontextmanager
async def connect_to(log, store, app=None, clock=time.time, **settings):
    registry = registry_of(app)
    environment = Environment(
        ConnectSettings.parse(QUICK | settings), registry.kinds, registry.resolver, clock=clock
    )
    processor = Processor(log, store, environment)
    try:
        yield sequencer.Connection(EmbeddedTransport(processor, registry))
    finally:
        await processor.close()


async def until(condition):
    """Wait for something that a background task brings about."""
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.001)
