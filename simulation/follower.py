"""A follower beside the writers. It keeps only its position, and often starts anew from it."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import aclosing, suppress
from functools import partial
from hashlib import sha256

from sequencer.engine.following.feed import Feed
from sequencer.engine.following.follower import Batch, BatchQuery, follow
from simulation.history import require
from simulation.model import Model
from simulation.world import World
from storage_adapters.errors import Unavailable
from storage_adapters.ports import PLog


class Follower:
    def __init__(self, world: World, models: Sequence[Model], open_log: Callable[[], PLog]) -> None:
        self._world = world
        self._models = models
        self._open_log = open_log
        self._position: str | None = None
        self._seen = [0] * len(models)
        self._task = world.loop.spawn(self._keep_following(), None)

    async def finish(self) -> None:
        """Call when the faults and the writers have stopped."""
        self._task.cancel()
        await asyncio.wait([self._task])
        await self._follow(wait=False)
        logged = [len(model.raw) for model in self._models]
        require(self._seen == logged, "a follower misses events", self._seen, logged)

    async def _keep_following(self) -> None:
        while True:
            with suppress(Unavailable, TimeoutError):
                async with asyncio.timeout(self._world.pause()):  # As if it were killed then.
                    await self._follow(wait=True)

    async def _follow(self, *, wait: bool) -> None:
        choice = self._world.random.choice
        feed = Feed(self._open_log(), choice((0.005, 0.05, 0.2)), patience_seconds=0.3)
        query = BatchQuery(self._position, batch_size=choice((1, 3, 1000)))
        async with aclosing(follow(partial(feed.read, patient=True), query, wait=wait)) as batches:
            async for batch in batches:
                self._audit(batch)
                self._position = batch.position

    def _audit(self, batch: Batch) -> None:
        for event in batch.events:
            at, offset = event.partition, event.plog_offset
            self._world.note("followed", at, offset)
            self._seen[at] += 1
            require(offset == self._seen[at], "a follower repeats or skips an event", at, offset)
            durable = [sha256(raw).hexdigest() for raw in self._models[at].raw[offset - 1 : offset]]
            require(durable == [event.digest], "a follower sees what is not durable", at, offset)
        self._world.tally["events followed"] += len(batch.events)
