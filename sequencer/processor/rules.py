"""What all partitions of a connection go by."""

import time
from collections.abc import Awaitable, Callable
from random import Random, SystemRandom

from msgspec import Struct

from sequencer.documents.results import Reservation
from sequencer.inputs import Identifier
from sequencer.sequences import Kinds
from sequencer.settings import Settings

_Found = tuple[str, Identifier] | None
#: Names the object that the application has saved under a reserved number, if it has.
Resolver = Callable[[Reservation], Awaitable[_Found] | _Found]


class Rules(Struct, frozen=True):
    settings: Settings
    kinds: Kinds
    resolver: Resolver | None = None
    #: For a connection that only looks: it keeps what it replays in memory, and never flushes.
    read_only: bool = False
    #: Seconds since the epoch.
    clock: Callable[[], float] = time.time
    random: Random = SystemRandom()
