"""A run of the bare `Sequencer`, under a command processor and a log that are the user's own."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import suppress
from unittest.mock import patch

from sequencer import Sequencer
from sequencer.engine.own_log import EventNumbers
from sequencer.errors import Busy
from simulation.cluster import RESUME_SECONDS
from simulation.history import History, require
from simulation.loop import Process, Violation
from simulation.store import FaultyStore
from simulation.world import Fault, World
from storage_adapters.errors import Unavailable

_FIRST_VALUES = {"order": 1000, "ticket": 1}
_WORKSPACES = ("a", "b", "c")
_Pairs = list[tuple[str, int]]


class OwnProcessor:
    def __init__(self, world: World) -> None:
        self._world = world
        self._log: list[EventNumbers] = []
        self._history = History()
        self._store = FaultyStore(world, self._audit, digests=False)
        random = world.random
        # A log from before the Sequencer: in any order, and with values outside their range.
        for _ in range(random.choice((0, 3, 10))):
            names = random.choices(list(_FIRST_VALUES), k=2)
            pairs = [(name, _FIRST_VALUES[name] + random.randint(-3, 9)) for name in names]
            self._record(random.choice(_WORKSPACES), pairs)

    async def run(self) -> None:
        async def open_store(*_: object) -> FaultyStore:
            return self._store

        world = self._world
        with patch("sequencer.engine.sequencer.open_store", open_store):
            while True:
                process = world.loop.new_process("own processor")
                serving = world.loop.spawn(self._serve(process), process)
                crashed = asyncio.ensure_future(process.crashed.wait())
                await asyncio.wait([serving, crashed], return_when=asyncio.FIRST_COMPLETED)
                if serving.done():
                    return
                world.count(Fault.CRASH)

    async def _serve(self, process: Process) -> None:
        world, settings = self._world, self._world.engine_settings()
        world.note("settings", settings)
        async with Sequencer({"shop": _FIRST_VALUES}, self._read, **settings) as sequencer:
            while world.commands_left > 0:
                world.commands_left -= 1
                world.loop.outside(world.random.uniform(0, 0.01), lambda: self._store.disturb(0))
                if process.steps_until_crash is None and world.rolls(Fault.CRASH):
                    process.steps_until_crash = world.random.randint(1, 20)
                await self._transact(sequencer, world.random.choice(_WORKSPACES))
            process.steps_until_crash = None
            await world.stop_faults()
            try:
                async with asyncio.timeout(RESUME_SECONDS):
                    for workspace in _WORKSPACES:
                        while not await self._transact(sequencer, workspace):
                            pass
            except TimeoutError:
                raise Violation("work does not resume on the bare Sequencer") from None

    async def _transact(self, sequencer: Sequencer, workspace: str) -> bool:
        world = self._world
        while (offset := sequencer.start("shop", workspace)) is None:
            with suppress(Busy):
                await sequencer.wait_ready()
        try:
            pairs = await self._take(sequencer)
            await world.ask(Fault.LOG_SLOW, Fault.APPEND_REFUSED)
            self._append(offset, workspace, pairs)
            await world.ask(Fault.LOG_SLOW, Fault.APPEND_UNACKNOWLEDGED)
        except (Busy, Unavailable, TimeoutError) as error:
            world.note("actualize", offset, type(error).__name__)
            sequencer.actualize()
            return False
        sequencer.flush()
        world.tally["numbers acknowledged"] += len(pairs)
        return True

    async def _take(self, sequencer: Sequencer) -> _Pairs:
        world, random = self._world, self._world.random
        names = random.choices(list(_FIRST_VALUES), k=random.randrange(4))
        impatient = world.rolls(Fault.CALLER_CANCELLED)
        try:
            async with asyncio.timeout(random.uniform(0, 0.003) if impatient else None):
                return [(name, await sequencer.next(name)) for name in names]
        except TimeoutError:
            world.count(Fault.CALLER_CANCELLED)
            raise

    def _append(self, offset: int, workspace: str, pairs: _Pairs) -> None:
        self._world.note("append", offset, workspace, pairs)
        require(offset == len(self._log) + 1, "a PLog offset is out of turn", offset)
        last = dict(self._history.now((workspace,)) or {})
        for name, number in pairs:
            due = last[name] = max(last.get(name, 0) + 1, _FIRST_VALUES[name])
            require(number >= due, "a number is repeated", workspace, name, number, due)
            require(number == due, "a sequence has a hole", workspace, name, number, due)
        self._record(workspace, pairs)

    def _record(self, workspace: str, pairs: _Pairs) -> None:
        self._log.append(EventNumbers(len(self._log) + 1, "shop", workspace, pairs))
        highest = dict(self._history.now((workspace,)) or {})
        for name, number in pairs:
            if number > highest.get(name, 0):
                highest[name] = number
        self._history.set((workspace,), len(self._log), highest)

    async def _read(self, offset: int) -> AsyncIterator[EventNumbers]:
        await self._world.ask(Fault.LOG_SLOW, Fault.LOG_READ_FAILS)
        for event in self._log[offset - 1 :]:
            yield event
        await self._world.ask(Fault.LOG_SLOW, Fault.LOG_READ_FAILS)

    def _audit(self, partition: int, checkpoint: int, values: dict[str, bytes]) -> None:
        require(checkpoint - 1 <= len(self._log), "the store is ahead of the log", checkpoint)
        for workspace in _WORKSPACES:
            stored = json.loads(values.get(f"n1:{workspace}/", b"{}"))
            true = self._history.at((workspace,), checkpoint - 1) or {}
            require(stored == true, "the store differs from the log", checkpoint, stored, true)
