"""What one seed decides: which faults are on, and when each fires."""

import asyncio
import enum
import math
from collections import Counter
from collections.abc import Callable
from random import Random
from typing import Any, TypeVar

from simulation.loop import VirtualLoop
from storage_adapters.errors import OutcomeUnknown, SequencerError, StorageFull, Unavailable

T = TypeVar("T")


class Fault(enum.StrEnum):
    CRASH = enum.auto()
    FREEZE = enum.auto()
    CLOSE_UNDER_LOAD = enum.auto()
    RIVAL_WRITER = enum.auto()
    CLOCK_JUMP = enum.auto()
    COARSE_CLOCK = enum.auto()
    CACHE_OF_ONE = enum.auto()
    APPEND_REFUSED = enum.auto()
    APPEND_DROPPED = enum.auto()
    APPEND_UNACKNOWLEDGED = enum.auto()
    APPEND_LATE = enum.auto()
    APPEND_TWICE = enum.auto()
    APPEND_NOT_REPLICATED = enum.auto()
    FAILOVER = enum.auto()
    LOG_FULL = enum.auto()
    LOG_SLOW = enum.auto()
    LOG_READ_FAILS = enum.auto()
    LEADER_CHANGE = enum.auto()
    STORE_FAILS = enum.auto()
    STORE_SLOW = enum.auto()
    STORE_EMPTIED = enum.auto()
    STORE_CLEARED = enum.auto()
    STORE_ROLLED_BACK = enum.auto()
    STORE_OF_A_COPY = enum.auto()
    FLUSH_UNACKNOWLEDGED = enum.auto()
    FLUSH_STALE = enum.auto()
    CALLER_CANCELLED = enum.auto()
    HANDLER_RAISES = enum.auto()
    HANDLER_HANGS = enum.auto()
    RESOLVER_RAISES = enum.auto()
    REDELIVERY = enum.auto()
    ARCHIVE_FAILS = enum.auto()
    ARCHIVE_SLOW = enum.auto()
    ARCHIVER_CRASH = enum.auto()
    RIVAL_ARCHIVER = enum.auto()
    SEGMENT_GARBLED = enum.auto()
    SNAPSHOT_DELETED = enum.auto()
    SNAPSHOT_OF_A_COPY = enum.auto()


_ARCHIVE_FAULTS = list(Fault)[list(Fault).index(Fault.ARCHIVE_FAILS) :]
_ARCHIVED_SHARE = 0.2


class World:
    def __init__(self, seed: int) -> None:
        self.loop = VirtualLoop()
        self.random = random = Random(seed)
        # Some faults hide others, so each seed has its own few, at its own rates.
        share = random.choice((0.15, 0.4, 0.4, 0.8))
        self.rates = {
            fault: random.choice((0.02, 0.05, 0.1, 0.25))
            for fault in Fault
            if fault not in _ARCHIVE_FAULTS and random.random() < share
        }
        # These draws are apart from the others, so that they change no seed without an archive.
        apart = Random(f"{seed} archive")
        self.has_archive = apart.random() < _ARCHIVED_SHARE
        if self.has_archive:
            for fault in (*_ARCHIVE_FAULTS, Fault.STORE_EMPTIED):
                if apart.random() < 0.5:
                    self.rates[fault] = apart.choice((0.02, 0.1, 0.25))
            # No adapter sends an append twice unless its caller was told that it is in doubt.
            self.rates.pop(Fault.APPEND_TWICE, None)
        if Fault.CLOSE_UNDER_LOAD in self.rates:
            self.rates[Fault.CLOSE_UNDER_LOAD] /= 3  # Or few writers would live long enough.
        if Fault.RESOLVER_RAISES in self.rates:
            self.rates[Fault.RESOLVER_RAISES] = 0.6  # The resolver is seldom asked.
        if Fault.APPEND_NOT_REPLICATED in self.rates:
            self.rates[Fault.FAILOVER] = 0.5  # It decides what becomes of such an append.
        self.fired: Counter[Fault] = Counter()
        #: What was done and seen, for the summary.
        self.tally: Counter[str] = Counter()
        self.trace: list[tuple[Any, ...]] = []
        self.commands_left = random.randint(8, 32) * (10 if random.random() < 0.01 else 1)
        self._quiet_at = 0.0

    def note(self, *what: object) -> None:
        if not self.loop.ended:
            self.trace.append((self.loop.time(), *what))

    def fires(self, fault: Fault) -> bool:
        return self.rolls(fault) and self.count(fault)

    def rolls(self, fault: Fault) -> bool:
        """For a fault that is counted only later, if it takes effect."""
        return fault in self.rates and self.random.random() < self.rates[fault]

    def has(self, fault: Fault) -> bool:
        """For a fault that lasts the whole run."""
        return fault in self.rates and self.count(fault)

    def count(self, fault: Fault) -> bool:
        self.fired[fault] += 1
        self.note("fault", fault.value)
        return True

    def pause(self) -> float:
        """From 1 ms to 2 s, to fall on either side of every time limit."""
        return 0.001 * math.pow(2000, self.random.random())

    def latency(self, slow: Fault) -> float:
        seconds = self.pause() if self.fires(slow) else 0.0001 + 0.002 * self.random.random()
        self._quiet_at = max(self._quiet_at, self.loop.time() + seconds)
        return seconds

    def engine_settings(self) -> dict[str, Any]:
        choice = self.random.choice
        return {
            "cache_size": 1 if self.has(Fault.CACHE_OF_ONE) else choice((3, 1000)),
            "max_unflushed_values": choice((2, 20, 10_000)),
            "max_unflushed_events": choice((1, 8, 4000)),
            "flush_interval_seconds": choice((0.001, 0.01, 0.2)),
            "retry_interval_seconds": choice((0.01, 0.1)),
            "timeout_seconds": choice((0.3, 1.0, 10.0)),
        }

    async def ask(self, slow: Fault, fails: Fault) -> None:
        """The way of a read to its server."""
        await asyncio.sleep(self.latency(slow))
        if self.fires(fails):
            raise Unavailable("the simulated server is down")

    def land_after(self, seconds: float, write: Callable[[], object]) -> None:
        """A write that is on its way lands even if its sender crashes or is cancelled."""
        self._quiet_at = max(self._quiet_at, self.loop.time() + seconds)
        self.loop.outside(seconds, write)

    async def write(self, slow: Fault, write: Callable[[], T]) -> T:
        results: list[T] = []
        there = self.latency(slow)
        self.land_after(there, lambda: results.append(write()))
        await asyncio.sleep(there + self.latency(slow))
        return results[0]

    async def append(self, write: Callable[[], T]) -> T:
        """A write to the log, which can end in every way that the port allows."""
        if error := self._early_error(write):
            await asyncio.sleep(self.latency(Fault.LOG_SLOW))
            raise error
        if self.fires(Fault.APPEND_TWICE):
            self.land_after(self.pause(), write)
        result = await self.write(Fault.LOG_SLOW, write)
        if self.fires(Fault.APPEND_UNACKNOWLEDGED):
            raise OutcomeUnknown("the acknowledgement was lost")
        return result

    async def all_landed(self) -> None:
        """Wait until everything that is on its way now has arrived."""
        await asyncio.sleep(max(0, self._quiet_at - self.loop.time()) + 0.001)

    async def stop_faults(self) -> None:
        self.rates.clear()
        await self.all_landed()
        self.note("faults have stopped")

    def _early_error(self, write: Callable[[], object]) -> SequencerError | None:
        if self.fires(Fault.APPEND_REFUSED):
            return Unavailable("the simulated log is down")
        if self.fires(Fault.LOG_FULL):
            return StorageFull("the simulated log is full")
        if self.fires(Fault.APPEND_DROPPED):
            return OutcomeUnknown("the append was lost")
        if self.fires(Fault.APPEND_LATE):
            self.land_after(self.pause(), write)
            return OutcomeUnknown("the append is late")
        return None
