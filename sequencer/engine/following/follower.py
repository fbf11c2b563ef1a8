"""The follower's side of following: it asks for one batch after another, and keeps the position.

Each query carries the whole position, so the same loop runs on a log and through any server.
"""

from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable
from typing import Annotated, ClassVar

from msgspec import Meta, Struct
from msgspec.structs import replace

from sequencer.engine.following.logged_event import LoggedEvent
from sequencer.engine.following.position import Position
from sequencer.errors import InvalidInput, LogSealed
from sequencer.inputs import check_integer, check_text
from storage_adapters.base_types import as_base
from storage_adapters.loggers import logger
from storage_adapters.ports import PAGE_ITEMS

MAX_BATCH_SIZE = 10_000
#: How long one query waits for events. A server that is told to stop waits for it.
WAIT_SECONDS = 1.0


class Batch(Struct, frozen=True, kw_only=True):
    """What `follow` yields: the next events, and where to go on after them."""

    #: Empty if `commands` has left out all that was read.
    events: list[LoggedEvent]
    #: Text to keep, for `follow(after=...)`.
    position: str
    #: How many events the followed partitions held beyond `position`.
    lag: int
    #: The partition, and the first and last PLog offset, of each stretch that a resume gave up.
    lost: list[tuple[int, int, int]] = []


class BatchQuery(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    name: ClassVar[str] = "sequencer.follow"
    after: str | None = None
    partitions: tuple[int, ...] | None = None
    commands: frozenset[str] | None = None
    #: With 0, only the lag is asked for.
    batch_size: Annotated[int, Meta(ge=0, le=MAX_BATCH_SIZE)] = PAGE_ITEMS
    wait_seconds: Annotated[float, Meta(ge=0, le=5)] = 0.0


class BatchReply(Struct, kw_only=True):
    batch: Batch
    #: Whether the batch's position is beyond the one that was given.
    advanced: bool
    #: The last PLog offset of each followed partition.
    ends: dict[int, int]
    #: Where the log has moved, once the batch holds the last of its events.
    successor: str | None = None

    def has_reached(self, ends: dict[int, int]) -> bool:
        """Whether the batch has passed `ends`, or the present ends if those are lower.

        An end moves back when a seal is found, or when a failover drops events.
        """
        position = Position.parse(self.batch.position)
        return all(position.has_passed(at, min(ends.get(at, 0), n)) for at, n in self.ends.items())

    def require_unsealed(self) -> None:
        if self.successor is not None:
            raise LogSealed(
                "the log is sealed, and all its events were given; go on from the same position "
                f"in its copy at {self.successor}"
            )

    def warn_of_losses(self) -> None:
        for partition, first, last in self.batch.lost:
            logger.warning(
                "a follower has passed events %d to %d of partition %d, which a resume gave up",
                first,
                last,
                partition,
            )


def make_query(
    after: str | None, partitions: Iterable[int] | None, commands: Iterable[str] | None, size: int
) -> BatchQuery:
    """The query for a caller's arguments. Raises `InvalidInput`."""
    if not isinstance(after, str | None):
        raise InvalidInput(f"`after` must be a `batch.position`, not {type(after).__name__}")
    Position.parse(after := as_base(after))
    query = BatchQuery(after, batch_size=check_integer("batch size", size, 1, MAX_BATCH_SIZE))
    if partitions is not None:
        numbers = {check_integer("partition", n, 0, 4095) for n in _some("partitions", partitions)}
        query = replace(query, partitions=tuple(sorted(numbers)))
    if commands is not None:
        names = frozenset(check_text("command name", n) for n in _some("commands", commands))
        query = replace(query, commands=names)
    return query


def _some(what: str, given: object) -> list[object]:
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise InvalidInput(f"`{what}` must be a list, such as [{given!r:.60}], or None for all")
    if not (items := list(given)):
        raise InvalidInput(f"`{what}` is empty, so no event could come; give None for all")
    return items


async def follow(
    read: Callable[[BatchQuery], Awaitable[BatchReply]],
    query: BatchQuery,
    *,
    wait: bool,
    warn: bool = True,
) -> AsyncGenerator[Batch, None]:
    """Without `wait`, stop at the end that the log had at the first query, even if it has grown.

    With `warn`, each stretch that a resume gave up is logged.
    """
    query = replace(query, wait_seconds=WAIT_SECONDS if wait else 0.0)
    ends = None
    while True:
        reply = await read(query)
        if reply.advanced:
            if warn:
                reply.warn_of_losses()
            query = replace(query, after=reply.batch.position)
            yield reply.batch
        reply.require_unsealed()
        ends = ends or reply.ends
        if not wait and reply.has_reached(ends):
            return
