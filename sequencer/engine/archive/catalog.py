"""One application's objects in a place, and how to find the segment that holds an offset.

A segment is named by its first offset, so there is no manifest to keep, and the next one's name is
known. Three levels of folders keep every listing short, however large the archive is.
"""

import asyncio
import re
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated, TypeVar

import msgspec
from cachetools import LRUCache
from msgspec import Meta, Struct

from projections.numbers import MAX_NUMBER
from sequencer.engine.archive.segments import ARCHIVE_FORMAT, Header, Segment, decode_versioned
from sequencer.errors import LogDamaged, LogMismatch, StorageError, Unavailable
from storage_adapters.places.base import THREADS, Place

T = TypeVar("T")

#: A caller in a hurry waits this long for each answer, and then goes on without the archive. It
#: must cover a cold start, in which a bucket's driver fetches credentials and connects.
HURRY_SECONDS = 3.0
# A follower's batch reads this many partitions at once.
_CACHED_SEGMENTS = 16
_NAMES = [re.compile(each) for each in ("[0-9]{10}", "[0-9]{3}", "[0-9]{3}", r"[0-9]{19}\.gz")]


class _Description(Struct):
    archive_format: int
    partitions: Annotated[int, Meta(ge=1, le=4096)]


class Archive:
    def __init__(self, place: Place, name: str) -> None:
        self.place = place
        self.name = name
        self.label = f"the archive at {place.address}"
        #: The snapshots that this process has found damaged, or of another history.
        self.useless_snapshots: set[tuple[int, str]] = set()
        #: For each partition, the segment that was read last, and the header of its last segment.
        self._recent: LRUCache[int, Segment] = LRUCache(_CACHED_SEGMENTS)
        self._ends: dict[int, Header] = {}
        self._hurried = asyncio.Semaphore(THREADS)
        self._timeouts = 0

    async def partitions(self) -> int | None:
        """The partition count of the archived log, or None if nothing was ever archived."""
        name = f"{self.name}/archive.json"
        if (data := await self.place.get(name)) is None:
            return None
        return decode_versioned(data, _Description, self.describe(name)).partitions

    async def require_partitions(self, partitions: int) -> None:
        if (found := await self.partitions()) not in (None, partitions):
            raise LogMismatch(
                f"{self.label} belongs to a log of {found} partitions, but this log has "
                f"{partitions}; give each log an archive of its own"
            )

    async def begin(self, partitions: int) -> None:
        """Call before writing. It also proves that the place never replaces an object."""
        await self.require_partitions(partitions)
        data = msgspec.json.encode(_Description(ARCHIVE_FORMAT, partitions))
        create = partial(self.place.create, f"{self.name}/archive.json", data)
        if await create() and await create():
            raise StorageError(
                f"{self.label} replaces an object although it is told not to (If-None-Match), so "
                "two runs could overwrite each other's events; use another provider, or a folder"
            )
        await self.require_partitions(partitions)

    def describe(self, name: str) -> str:
        return f"{name} in {self.label}"

    def segment_name(self, partition: int, first: int) -> str:
        return "/".join([self._events(partition), *_path_of(first)])

    async def segment(self, partition: int, first: int, *, hurry: bool = False) -> Segment | None:
        """The segment that starts at `first`, read from the place itself."""
        name = self.segment_name(partition, first)
        if (data := await self._ask(partial(self.place.get, name), hurry)) is None:
            return None
        segment = Segment(data, self.describe(name))
        if (segment.header.partition, segment.header.first) != (partition, first):
            raise LogDamaged(f"{self.describe(name)} is another segment under the wrong name")
        return segment

    async def holding(self, partition: int, offset: int, *, hurry: bool = False) -> Segment | None:
        """The segment that stands for `offset`, if there is one."""
        recent, segment = self._recent.get(partition), None
        if recent and recent.header.first <= offset <= recent.header.last:
            return recent
        if recent and offset == recent.header.last + 1:
            segment = await self.segment(partition, offset, hurry=hurry)
            if segment and segment.header.previous != recent.header.digest:
                self.forget(partition)
                what = self.describe(self.segment_name(partition, offset))
                raise LogDamaged(f"{what} does not follow from the segment before it")
        if not segment and (first := await self.first_up_to(partition, offset, hurry=hurry)):
            segment = await self.segment(partition, first, hurry=hurry)
        if segment is None or segment.header.last < offset:
            return None
        self._recent[partition] = segment
        return segment

    async def end(self, partition: int, *, hurry: bool = False) -> Header | None:
        """The header of the partition's last segment. It takes one request if that is the same."""
        if known := self._ends.get(partition):
            following = partial(self.place.get, self.segment_name(partition, known.last + 1))
            if await self._ask(following, hurry) is None:
                return known
        first = await self.first_up_to(partition, MAX_NUMBER, hurry=hurry)
        segment = await self.segment(partition, first, hurry=hurry) if first else None
        if segment is None:
            return None
        self._ends[partition] = segment.header
        return segment.header

    def forget(self, partition: int) -> None:
        """Call if an operator may have moved segments away."""
        self._recent.pop(partition, None)
        self._ends.pop(partition, None)

    async def first_up_to(self, partition: int, offset: int, *, hurry: bool = False) -> int | None:
        """The highest offset up to `offset` at which a segment starts."""
        return await self._nearest(self._events(partition), _path_of(offset), 0, True, hurry)

    async def first_from(self, partition: int, offset: int) -> int | None:
        """The lowest offset from `offset` on at which a segment starts."""
        return await self._nearest(self._events(partition), _path_of(offset), 0, False, False)

    async def _nearest(
        self, folder: str, bound: list[str] | None, level: int, downwards: bool, hurry: bool
    ) -> int | None:
        names = await self._ask(partial(self.place.names, folder), hurry)
        for name in sorted(filter(_NAMES[level].fullmatch, names), reverse=downwards):
            if bound and (name > bound[level] if downwards else name < bound[level]):
                continue
            if name.endswith(".gz"):
                return int(name.removesuffix(".gz"))
            within = bound if bound and name == bound[level] else None
            if found := await self._nearest(
                f"{folder}/{name}", within, level + 1, downwards, hurry
            ):
                return found
        return None

    async def _ask(self, request: Callable[[], Awaitable[T]], hurry: bool) -> T:
        if not hurry:
            return await request()
        await self.place.prepare()
        timeouts = self._timeouts
        # Many partitions start at once, and their wait for a thread is not the place's fault.
        async with self._hurried:
            if self._timeouts == timeouts:
                try:
                    async with asyncio.timeout(HURRY_SECONDS):
                        return await request()
                except TimeoutError:
                    self._timeouts += 1
        raise Unavailable(f"{self.label} did not answer within {HURRY_SECONDS:g} s")

    def _events(self, partition: int) -> str:
        return f"{self.name}/{partition}/events"


def _path_of(first: int) -> list[str]:
    digits = f"{first:019d}"
    return [digits[:10], digits[10:13], digits[13:16], f"{digits}.gz"]
