"""A run of up to three command processors on one log and one store."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from random import Random

from sequencer.app.app import registry_of
from sequencer.documents.reclaiming import reclaim_periodically
from sequencer.errors import Busy, Closed
from sequencer.processor.environment import Environment
from sequencer.processor.processor import Processor
from sequencer.processor.settings import Settings
from simulation.application import Application
from simulation.archive import Archiving
from simulation.follower import Follower
from simulation.history import require
from simulation.logs import FaultyLog, FaultyPartition, kafka_log
from simulation.loop import Process, Violation
from simulation.model import Model
from simulation.shop import SERIES, make_app
from simulation.store import FaultyStore
from simulation.witness import Witness
from simulation.workload import Workload
from simulation.world import Fault, World
from storage_adapters.errors import LogMismatch
from storage_adapters.memory import MemoryStore
from storage_adapters.ports import PLog, Store

# Just before 2027, so that many runs cross into a new period.
_START_SECONDS = 1_798_761_599.8
_JUMPS_SECONDS = (0.05, 2.0, 400.0, 8 * 86_400.0)
#: How soon after the last fault every writer must serve every workspace again.
RESUME_SECONDS = 5.0


class Cluster:
    def __init__(self, world: World, *, on_kafka: bool) -> None:
        self._world = world
        random = world.random
        application = Application(has_resolver=random.random() < 0.5)
        partitions = range(random.choice((1, 1, 1, 2, 3)))
        self._models = [Model(number, application) for number in partitions]
        self._archiving = Archiving(world, self._models, self._open_live_log)
        audit = self._archiving.audit_trim
        self._log = FaultyLog(world, self._models, audit)
        self._topic = [FaultyPartition(world, each, audit) for each in self._models if on_kafka]
        self._store = FaultyStore(world, lambda at, *rest: self._models[at].audit_counters(*rest))
        self._app = make_app(world, application)
        self._workload = Workload(world, application)
        writers = random.randint(2, 3) if world.has(Fault.RIVAL_WRITER) else 1
        self._trust_level = random.randrange(2 if writers > 1 or world.has_archive else 3)
        if self._trust_level == 2:
            # A writer that gives up on an append is its own rival while that append can land.
            world.rates.pop(Fault.LOG_FULL, None)
        self._skews = [0.0] * writers
        self._tick_seconds = 1.0 if world.has(Fault.COARSE_CLOCK) else 0.001
        self._starts = 0

    async def run(self) -> None:
        world = self._world
        slots = range(len(self._skews))
        followed = world.random.random() < 0.3  # It makes a seed slower.
        follower = Follower(world, self._models, self._open_log) if followed else None
        if world.has_archive:
            self._archiving.start()
        writers = await asyncio.gather(*map(self._keep_running, slots))
        await world.stop_faults()
        if world.has_archive:
            await self._archiving.finish()
        for writer in writers:
            await self._require_resumed(writer)
        try:
            await self._require_all_reclaimed(writers[0])
        except Busy:  # The answer to a slow flush may still be on its way.
            await asyncio.sleep(RESUME_SECONDS)
            await self._require_all_reclaimed(writers[0])
        for writer in writers:
            await writer.processor.close()
        if follower:
            await follower.finish()
        await self._require_store_is_a_replay()
        for model in self._models:
            changes = (change for event in model.events for change in event.get("documents", ()))
            world.tally.update(f"document changes: {change['action']}" for change in changes)

    async def _keep_running(self, slot: int) -> Witness:
        """Start a writer anew until the workload is done, and return the last one."""
        world = self._world
        while True:
            self._starts += 1
            process = world.loop.new_process(f"writer {slot}.{self._starts}")
            serving = world.loop.spawn(self._serve(slot, process), process)
            crashed = asyncio.ensure_future(process.crashed.wait())
            await asyncio.wait([serving, crashed], return_when=asyncio.FIRST_COMPLETED)
            process.steps_until_crash = None
            if process.crashed.is_set():
                world.count(Fault.CRASH)
            elif writer := serving.result():
                return writer
            world.note(process.name, "is gone")
            if self._trust_level == 2:
                await world.all_landed()  # Until then, its predecessor is a second writer.

    async def _serve(self, slot: int, process: Process) -> Witness | None:
        """Returns the writer, unless it was closed."""
        world = self._world
        writer = Witness(
            self._processor(slot, self._store), self._app, world, self._models, process
        )
        closing: list[asyncio.Task[None]] = []

        async def keep_calling() -> None:
            with suppress(Closed):
                while world.commands_left > 0 and not closing:
                    world.commands_left -= 1
                    self._disturb(slot, process)
                    if world.fires(Fault.CLOSE_UNDER_LOAD):
                        closing.append(world.loop.spawn(self._close_soon(writer), process))
                    await self._workload.call(writer)
                    await asyncio.sleep(world.random.choice((0, 0, 0.002, 0.02)))

        partitions = partial(range, len(self._models))
        reclaiming = world.loop.spawn(reclaim_periodically(writer.processor, partitions), process)
        await asyncio.gather(*(keep_calling() for _ in range(world.random.randint(1, 5))))
        reclaiming.cancel()
        await asyncio.gather(*closing)
        return None if closing else writer

    async def _close_soon(self, writer: Witness) -> None:
        await asyncio.sleep(self._world.random.uniform(0, 0.005))
        await writer.processor.close()

    def _processor(self, slot: int, store: Store) -> Processor:
        world, choice = self._world, self._world.random.choice
        settings = world.engine_settings() | {
            "trust_level": self._trust_level,
            "wlog_index": choice((True, True, False)),
            "max_queued_commands": choice((2, 10_000, 10_000, 10_000)),
            "handler_timeout_seconds": choice((0.04, 2.0)),
            "reclaim_interval_seconds": choice((0.3, 30.0)),
            "idempotency_window_seconds": choice((0.05, 604_800.0, 604_800.0)),
        }
        world.note("settings", slot, settings)
        registry = registry_of(self._app)
        environment = Environment(
            Settings.parse(settings | {"series": SERIES}),
            registry.kinds,
            registry.resolver,
            clock=partial(self._clock, slot),
            random=Random(world.random.getrandbits(64)),
        )
        return Processor(self._open_log(), store, environment)

    def _open_log(self) -> PLog:
        return self._archiving.open_log() if self._world.has_archive else self._open_live_log()

    def _open_live_log(self) -> PLog:
        return kafka_log(self._topic) if self._topic else self._log

    def _clock(self, slot: int) -> float:
        now = _START_SECONDS + self._world.loop.time() + self._skews[slot]
        return now - now % self._tick_seconds

    def _disturb(self, slot: int, process: Process) -> None:
        world, random = self._world, self._world.random
        partition = random.randrange(len(self._models))
        world.loop.outside(random.uniform(0, 0.01), partial(self._store.disturb, partition))
        if process.steps_until_crash is None and world.rolls(Fault.CRASH):
            process.steps_until_crash = random.randint(1, 40)
        if world.fires(Fault.FREEZE):
            freeze = partial(world.loop.freeze, process, world.pause())
            world.land_after(random.uniform(0, 0.005), freeze)
        if world.fires(Fault.CLOCK_JUMP):
            self._skews[slot] += random.choice((-1, 1)) * random.choice(_JUMPS_SECONDS)

    async def _require_resumed(self, writer: Witness) -> None:
        while writer.process.stopped:
            await asyncio.sleep(0.1)
        try:
            async with asyncio.timeout(RESUME_SECONDS):
                await asyncio.gather(*(_insist(writer, at) for at in self._workload.workspaces))
        except TimeoutError:
            raise Violation(f"work does not resume on {writer.process.name}") from None

    async def _require_all_reclaimed(self, writer: Witness) -> None:
        await self._workload.transactions.settle_all(writer, self._workload.workspaces)
        held = [each for m in self._models for each in m.documents.open_reservations.values()]
        if held:
            self._skews[0] = max(each["expires_ms"] for each in held) / 1000 + 2 - _START_SECONDS
            await writer.documents.reclaim()
        for model in self._models:
            left = model.documents.open_reservations
            require(not left, "reclaim leaves overdue reservations", left)

    async def _require_store_is_a_replay(self) -> None:
        stores = [await self._filled(self._store)]
        if self._world.has_archive:
            stores.append(await self._filled(MemoryStore()))
            self._archiving.place.delete_snapshots()
        replayed = await self._filled(MemoryStore())
        for model in self._models:
            at = model.partition
            for store in stores:
                _require_same(model, store.shares[at].values, replayed.shares[at].values)

    async def _filled(self, store: MemoryStore) -> MemoryStore:
        """The store, once a new writer has brought it to the end of the log."""
        processor = self._processor(0, store)
        for model in self._models:
            await _patiently(partial(processor.read, model.partition, []))
        await processor.close()
        for model in self._models:
            share = store.shares[model.partition]
            offset = share.mark.checkpoint.offset
            require(offset == len(model.events) + 1, "the store stays behind", offset)
            model.audit_counters(offset, share.values)
        return store


async def _patiently(call: Callable[[], Awaitable[object]]) -> None:
    """Loading a snapshot page by page can outlast a short `timeout_seconds`."""
    async with asyncio.timeout(RESUME_SECONDS):
        while True:
            with suppress(Busy):
                await call()
                return


async def _insist(writer: Witness, workspace: str) -> None:
    while True:
        try:
            await writer.next(workspace, "order")
        except (Busy, LogMismatch):  # A read from before the store's repair may only now arrive.
            await asyncio.sleep(0.02)
        else:
            return


def _require_same(model: Model, kept: dict[str, bytes], replayed: dict[str, bytes]) -> None:
    """Stores may differ only in which of the expired receipts they have dropped."""
    receipts = {
        f"k{len(workspace)}:{workspace}/{key}": event
        for (workspace, key), event in model.history.latest("key").items()
    }
    for key in sorted(kept | replayed | receipts):
        values = [json.loads(store[key]) for store in (kept, replayed) if key in store]
        if len(values) == 2:
            require(values[0] == values[1], "the store differs from a replay", key, values)
        else:
            expired = key in receipts and model.may_have_expired(receipts[key])
            require(expired, "the store or its replay lacks a key", key)
