"""The settings, declarations and clock that all partitions of a connection share."""

from collections.abc import Callable
from random import Random, SystemRandom
from typing import Any

from msgspec import Struct

from sequencer.engine.sequences import Kinds
from sequencer.processor.settings import Settings
from sequencer.times import wall_clock


class Environment(Struct, frozen=True):
    settings: Settings
    kinds: Kinds
    #: The App's resolver, which is asked before a reservation is released.
    resolver: Callable[[Any], object] | None = None
    #: A read-only connection keeps what it replays in memory, and never flushes.
    read_only: bool = False
    #: Seconds since the epoch.
    clock: Callable[[], float] = wall_clock
    random: Random = SystemRandom()
    #: It is told when each wait for a turn began and ended, by the event loop's clock.
    on_turn_wait: Callable[[float, float], None] | None = None
