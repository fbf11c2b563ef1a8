"""What the engine asks of a log and of a store. One contract suite holds every adapter to it.

Every call ends within the adapter's deadline, is safe to cancel, may run beside other calls, and
raises only `SequencerError`s. After `Unavailable`, the next call reconnects.
"""

import asyncio
import enum
import random
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from msgspec import Struct

from storage_adapters.errors import InvalidInput
from storage_adapters.events.event import Entry

#: The layout of a store's keys and values.
STORE_FORMAT = 1
#: Keys that start with this can be listed in order: see `Store.ordered_keys`.
ORDERED_PREFIX = "@"
#: A page of `PLog.read` or `Store.scan` stays near or below both.
PAGE_ITEMS = 1000
PAGE_BYTES = 4 * 1024 * 1024
#: The most that the events of one append may weigh. A Kafka record holds about 1 MB.
MAX_APPEND_BYTES = 896 * 1024
#: After this, other writers go on without one that has the turn.
MAX_TURN_SECONDS = 2.0
#: A SQL log deletes this many events in one transaction, so that writers never wait for long.
TRIM_EVENTS = 2000


class Access(enum.Enum):
    READ = enum.auto()  # Create and change nothing.
    WRITE = enum.auto()  # The log must exist. A store, being derived, is created if missing.
    CREATE = enum.auto()


class Options(Struct, frozen=True, kw_only=True):
    """How to open a log or a store."""

    name: str = "sequencer"
    #: None: what the log records, or the backend's default for a new log.
    partitions: int | None = None
    access: Access = Access.CREATE
    #: The deadline of each call to the backend, connecting included.
    timeout_seconds: float = 5.0
    #: For OAUTHBEARER: a function that returns a token, or its name as "module:function".
    kafka_token_provider: object = None
    #: Turns the opened log into the one that callers get, which also reads the archive.
    wrap_log: "Callable[[PLog], PLog] | None" = None


class Checkpoint(Struct, frozen=True, gc=False):
    """A point between two events."""

    #: The next PLog offset.
    offset: int = 1
    #: The digest and the backend position of the event before `offset`.
    digest: str = ""
    position: int = 0

    @classmethod
    def after(cls, entry: Entry) -> "Checkpoint":
        return cls(entry.offset + 1, entry.digest, entry.position)

    def is_same_event(self, other: "Checkpoint") -> bool:
        """Whether both follow one event. Its position differs between copies of a log."""
        return self.offset == other.offset and self.digest == other.digest


START = Checkpoint()


@asynccontextmanager
async def after_random_pause() -> AsyncIterator[None]:
    """What a log offers in place of a turn if it has no queue."""
    await asyncio.sleep(random.uniform(0, 0.002))
    yield


class PLog(ABC):
    """The append-only logs of one application's partitions."""

    #: The URL without its secrets, for messages.
    address: str
    #: As recorded when the log was created.
    partitions: int

    @abstractmethod
    async def append(
        self,
        partition: int,
        after: Checkpoint,
        entries: Sequence[Entry],
        *,
        overwrite: bool = False,
    ) -> Checkpoint | None:
        """Durably append all of `entries` or none, provided that the log ends at `after`.

        Won: returns the checkpoint after the last entry. Sending the same entries again wins
        again and adds nothing, which is how an unknown outcome is settled.
        Lost: returns None. The entries are not in the log and never will be.
        Unknown: raises `OutcomeUnknown`. Every other error means that this call wrote nothing.

        `LogMismatch` says that the log does not hold `after`. With `overwrite`, a backend that
        can replaces the events at these offsets instead of losing to them.
        """

    @abstractmethod
    def read(
        self, partition: int, first: int, last: int | None = None, *, position: int | None = None
    ) -> AsyncGenerator[list[Entry], None]:
        """Yield the entries from `first` to `last` in order, in pages that are never empty.

        Reaches at least the end of the log as it was at the call, and does not wait for more.
        `position` is where entry `first` was seen before, to save a search. Entries come as they
        are stored: checking the chain is the reader's job. Where `trim` has removed entries, a log
        either leaves them out or raises `LogMismatch`.
        """

    @abstractmethod
    async def head(self, partition: int) -> Checkpoint:
        """The checkpoint after the last event, at a cost that does not grow with the log."""

    async def heads(self, partitions: Sequence[int]) -> list[Checkpoint]:
        """The `head` of each partition. Followers poll this, so a server is asked once for all."""
        return [await self.head(partition) for partition in partitions]

    async def require_durable(self, partition: int, checkpoint: Checkpoint) -> None:
        """Return once the events before `checkpoint` are as durable as those of a won append.

        `read` and `head` can show an event sooner than that, such as one that no standby has yet.
        So what was only read is told to nobody before this call, or a later append, has vouched
        for it. Raises `Unavailable` while it cannot, and `LogMismatch` if the event is gone.
        """
        return  # This default suits a log that shows only durable events.

    def turn(
        self,
        partition: int,
        first: int | None = None,
        get_ready: Callable[[], Awaitable[object]] | None = None,
    ) -> AbstractAsyncContextManager[list[Entry] | None]:
        """Ask other writers to let this one catch up and append, so that none starves.

        The wait is bounded, and `append` is safe without it. While a writer has or awaits the turn,
        an append made outside a turn may lose although the log has not moved. The turn ends with
        the block, or with the first append in it.

        A log has two ways to shorten the turn. It may yield all entries from `first` to its end,
        and otherwise yields None. Or it may call `get_ready` when only one writer is left in front.
        """
        return after_random_pause()

    async def start(self, partition: int) -> int:
        """The offset of the first event that the log holds, or 1 if it holds none."""
        return 1  # This default suits a log that cannot be trimmed.

    async def trim(self, partition: int, kept: Checkpoint) -> None:
        """Delete the lowest events, but not the one before `kept`, and none unless that is there.

        One call does a bounded amount, so repeat it while `start` moves. A backend that stores the
        events of an append together keeps all that came with the kept one.
        """
        raise InvalidInput(f"the log at {self.address} cannot be trimmed")

    async def skip(self, partition: int, position: int, reason: str) -> None:
        """Record that readers are to pass over the foreign record at `position`."""
        raise InvalidInput(
            f"only a Kafka log has foreign records to skip; for {self.address}, see "
            "`sequencer resume`"
        )

    @abstractmethod
    async def close(self) -> None:
        """Release everything, promptly even if the backend is down. May be repeated."""


class Snapshot(Struct, frozen=True):
    """Values of a partition, and the checkpoint that they belong to, taken in one atomic step."""

    checkpoint: Checkpoint = START
    #: Rises when the store is cleared or repaired, so that writers drop what they have cached.
    generation: int = 0
    values: dict[str, bytes] = {}


class Flush(Struct, frozen=True, kw_only=True):
    """The changes made by the events between two checkpoints."""

    base: Checkpoint
    to: Checkpoint
    #: None deletes the key.
    changes: dict[str, bytes | None]
    generation: int = 0
    #: When some of the changed keys expire. A key that has an expiry has one at every write.
    expiries_ms: dict[str, int] = {}
    #: After the changes, keys that expire at or before this time are dropped.
    now_ms: int = 0
    #: A repair replaces values, even if `to` is no further, and starts a new generation.
    repair: bool = False

    @property
    def max_dropped(self) -> int:
        """How many expired keys to drop at most: a bounded amount, yet more than can be added."""
        return len(self.expiries_ms) + PAGE_ITEMS

    @property
    def outcome(self) -> Snapshot:
        """Where the store stands once this flush has applied."""
        return Snapshot(self.to, self.generation + self.repair)

    def applies_to(self, stored: Snapshot) -> bool:
        """Whether the store is at `base`. With another digest, it holds another log's events."""
        return stored.generation == self.generation and stored.checkpoint.is_same_event(self.base)


class Store(ABC):
    """Keys and values derived from the log, with a checkpoint, for each partition.

    A key is any text of up to 2,600 bytes in UTF-8, NUL included.
    """

    #: The URL without its secrets, for messages.
    address: str

    @abstractmethod
    async def bind(self, partitions: int) -> int:
        """Record the log's partition count unless there is one, and return the recorded count.

        With `Access.READ` nothing is recorded.
        """

    @abstractmethod
    async def read(self, partition: int, keys: Sequence[str]) -> Snapshot:
        """The values of those `keys` that exist."""

    @abstractmethod
    async def flush(self, partition: int, flush: Flush) -> Snapshot:
        """Apply all of `flush` if `Flush.applies_to` the store, else nothing.

        Returns where the store stands afterwards, without values.
        """

    @abstractmethod
    async def ordered_keys(self, partition: int, after: str, before: str, limit: int) -> list[str]:
        """The lowest ordered keys strictly between two ordered keys, by code point."""

    @abstractmethod
    def scan(self, partition: int) -> AsyncGenerator[Snapshot, None]:
        """Yield all values in pages, in any order. A key may come twice."""

    @abstractmethod
    async def clear(self, partition: int) -> None:
        """Atomically drop the values and the checkpoint, and start a new generation."""

    @abstractmethod
    async def close(self) -> None:
        """Release everything, promptly even if the backend is down. May be repeated."""
