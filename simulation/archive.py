"""The archive under faults, and an operator whose runs overlap and crash."""

import asyncio
import gzip
import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from random import Random

from sequencer.engine.archive.catalog import Archive
from sequencer.engine.archive.log import ArchivedLog
from sequencer.engine.archive.snapshots import Snapshots, ValuePage
from sequencer.errors import Busy, StorageError, Unavailable
from sequencer.recovery.archiving.job import ArchiveOptions
from sequencer.recovery.archiving.run import archive_log
from simulation.history import require
from simulation.model import Model
from simulation.world import Fault, World
from storage_adapters.places.base import Place
from storage_adapters.ports import Checkpoint, PLog

_NAME = "sequencer"
_GARBLED = b"garbled"


class FaultyPlace(Place):
    address = "the simulated place"

    def __init__(self, world: World) -> None:
        self._world = world
        self.objects: dict[str, bytes] = {}

    async def create(self, name: str, data: bytes) -> bool:
        world = self._world

        def land() -> bool:
            if name in self.objects:
                return False
            self.objects[name] = data
            if "/events/" in name and world.fires(Fault.SEGMENT_GARBLED):
                self.objects[name] = _GARBLED  # An operator puts the right file back later.
                world.land_after(world.pause(), lambda: self.objects.update({name: data}))
            return True

        created = await world.write(Fault.ARCHIVE_SLOW, land)
        if world.fires(Fault.ARCHIVE_FAILS):
            raise Unavailable("the simulated archive does not answer")
        return created

    async def get(self, name: str) -> bytes | None:
        await self._world.ask(Fault.ARCHIVE_SLOW, Fault.ARCHIVE_FAILS)
        return self.objects.get(name)

    async def names(self, folder: str) -> list[str]:
        await self._world.ask(Fault.ARCHIVE_SLOW, Fault.ARCHIVE_FAILS)
        inside = (name for name in self.objects if name.startswith(f"{folder}/"))
        return sorted({name[len(folder) + 1 :].partition("/")[0] for name in inside})

    async def delete(self, name: str) -> None:
        await self._world.write(Fault.ARCHIVE_SLOW, lambda: self.objects.pop(name, None))

    def delete_snapshots(self, share: float = 1.0) -> None:
        for name in [name for name in self.objects if "/snapshots/" in name]:
            if self._world.random.random() < share:
                del self.objects[name]

    def events(self, partition: int) -> list[bytes]:
        """The partition's events up to the first garbled segment, read without the product."""
        found: list[bytes] = []
        for name in sorted(self.objects):
            if name.startswith(f"{_NAME}/{partition}/events/"):
                if self.objects[name] == _GARBLED:
                    break
                header, *lines = gzip.decompress(self.objects[name]).splitlines()
                require(json.loads(header)["first"] == len(found) + 1, "segments overlap", name)
                found += lines
        return found


class Archiving:
    def __init__(self, world: World, models: Sequence[Model], live: Callable[[], PLog]) -> None:
        self.place = FaultyPlace(world)
        self._world = world
        self._models = models
        self._live = live
        self._runs = 0
        self._stopping = False
        self._operators: list[asyncio.Task[None]] = []

    def open_log(self) -> ArchivedLog:
        """One process's view of the log and the archive."""
        return ArchivedLog(self._live(), Archive(self.place, _NAME))

    def start(self) -> None:
        for _ in range(2 if self._world.has(Fault.RIVAL_ARCHIVER) else 1):
            self._operators.append(self._world.loop.spawn(self._keep_archiving(), None))

    async def finish(self) -> None:
        self._stopping = True
        await asyncio.gather(*self._operators)
        await self._world.all_landed()
        for model in self._models:
            archived = self.place.events(model.partition)
            require(archived == model.raw[: len(archived)], "the archive differs from the log")

    def audit_trim(self, partition: int, start: int) -> None:
        """Call as the events before offset `start` leave the log."""
        model = self._models[partition]
        self._world.tally["trims"] += 1
        self._world.note("trim", partition, start)
        kept = self.place.events(partition)[:start] == model.raw[:start]
        require(kept and start <= len(model.raw), "an event is destroyed", partition, start)
        notes = [event["note"] for event in model.events[start - 1 :] if "note" in event]
        announced = any(note and note["last"] >= start - 1 for note in notes)
        require(announced, "a trim has no note", partition, start)

    async def _keep_archiving(self) -> None:
        world = self._world
        while not self._stopping:
            await asyncio.sleep(world.random.choice((0.002, 0.02, 0.1)))
            self._runs += 1
            process = world.loop.new_process(f"archiver {self._runs}")
            if world.rolls(Fault.ARCHIVER_CRASH):
                process.steps_until_crash = world.random.randint(1, 150)
            running = world.loop.spawn(self._run(), process)
            crashed = asyncio.ensure_future(process.crashed.wait())
            await asyncio.wait([running, crashed], return_when=asyncio.FIRST_COMPLETED)
            if process.crashed.is_set():
                world.count(Fault.ARCHIVER_CRASH)
            if world.fires(Fault.SNAPSHOT_DELETED):
                self.place.delete_snapshots(0.3)
            if world.fires(Fault.SNAPSHOT_OF_A_COPY):
                with suppress(Unavailable):
                    await self._plant_foreign_snapshot(world.random.choice(self._models))

    async def _run(self) -> None:
        choice = self._world.random.choice
        options = ArchiveOptions(
            keep_seconds=choice((None, 0, 0, 0)),
            snapshot=choice((False, True, True)),
            segment_events=choice((2, 5, 1000)),
            page_values=choice((3, 10, 1000)),
            # The writers' clocks jump, so the operator takes the time from the log.
            clock=self._latest_time,
            random=Random(self._world.random.getrandbits(64)),
        )
        with suppress(StorageError, Busy):
            await archive_log(self.open_log(), range(len(self._models)), options)
            self._world.tally["archive runs"] += 1

    def _latest_time(self) -> float:
        times = [model.events[-1]["time_ms"] for model in self._models if model.events]
        return float(max(times, default=0) / 1000)

    async def _plant_foreign_snapshot(self, model: Model) -> None:
        """A copy of the log has gone its own way, and has used the same archive."""
        if model.events:
            log, workspaces = self.open_log(), sorted({each["workspace"] for each in model.events})
            values = {f"n{len(each)}:{each}/": b"{}" for each in workspaces}
            snapshots = Snapshots(log, Archive(self.place, _NAME), model.partition)
            end = Checkpoint(len(model.events) + 1, "of another history")
            await snapshots.write(end, [ValuePage(values, {})], self._world.random.getrandbits(64))
