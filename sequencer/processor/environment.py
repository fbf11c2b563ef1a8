"""What all partitions of a connection go by."""

import time
from collections.abc import Callable
from random import Random, SystemRandom
from typing import Any

from msgspec import Struct

from sequencer.engine.sequences import Kinds
from sequencer.processor.settings import Settings


class Environment(Struct, frozen=True):
    settings: Settings
    kinds: Kinds
    #: The App's, for the commands that release reservations.
    resolver: Callable[[Any], object] | None = None
    #: For a connection that only looks: it keeps what it replays in memory, and never flushes.
    read_only: bool = False
    #: Seconds since the epoch.
    clock: Callable[[], float] = time.time
    random: Random = SystemRandom()
