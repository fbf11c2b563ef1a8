"""Snapshots: the store's values as of one event, in pages, with an index that is written last.

A snapshot is the folder `P/snapshots/OFFSET-RANDOM`. Its pages `0.gz`, `1.gz` and so on are each
gzip of a `ValuePage` in MessagePack, without the receipts that had expired at the snapshot's last
event. `index.json` is its `Index`. A snapshot whose three versions differ from the reader's is
passed over, since replay can replace it.
"""

import re
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing

import msgspec
from msgspec import Struct

from projections.fold import FOLD_VERSION
from sequencer.engine.archive.catalog import Archive
from sequencer.engine.archive.log import ArchivedLog
from sequencer.engine.archive.segments import ARCHIVE_FORMAT, decode_versioned, pack, unpack
from sequencer.errors import LogDamaged, NewerFormat
from storage_adapters.events.event import UNDECODABLE, digest_of
from storage_adapters.loggers import logger
from storage_adapters.ports import STORE_FORMAT, Checkpoint

#: A page goes into the store in one flush.
PAGE_VALUES = 20_000
_KEPT = 2
_INDEX = "index.json"
_NAME = re.compile(r"[0-9]{19}-[0-9a-f]{16}")


class Index(Struct, frozen=True, kw_only=True):
    archive_format: int
    store_format: int
    fold_version: int
    #: The last event that the snapshot reflects.
    offset: int
    digest: str
    values: int
    #: The SHA-256 of each page's file.
    pages: list[str]


class ValuePage(Struct, frozen=True):
    #: In the order of their keys, as a store holds them.
    values: dict[str, bytes]
    expiries_ms: dict[str, int]


class Found(Struct, frozen=True):
    """A whole snapshot, of an event that the log holds."""

    name: str
    index: Index
    #: The point after that event, with the backend's position.
    end: Checkpoint


_decode_page = msgspec.msgpack.Decoder(ValuePage).decode


class Snapshots:
    """Those of one partition. Each has a folder of its own, so two runs never meet."""

    def __init__(self, log: ArchivedLog, archive: Archive, partition: int) -> None:
        self._log = log
        self._archive = archive
        self._place = archive.place
        self._partition = partition
        self._folder = f"{archive.name}/{partition}/snapshots"

    def describe(self, name: str) -> str:
        return self._archive.describe(f"{self._folder}/{name}")

    async def names(self) -> list[str]:
        """Newest first, unfinished ones included."""
        return sorted(filter(_NAME.fullmatch, await self._place.names(self._folder)), reverse=True)

    async def find(self, name: str) -> Found | None:
        """None if it is unfinished, deleted, of another fold or of another history."""
        if (data := await self._place.get(f"{self._folder}/{name}/{_INDEX}")) is None:
            return None
        index = decode_versioned(data, Index, self.describe(f"{name}/{_INDEX}"))
        if (index.store_format, index.fold_version) != (STORE_FORMAT, FOLD_VERSION):
            return None
        entry = await self._log.entry(self._partition, index.offset)
        if entry is None or entry.digest != index.digest:
            return None
        return Found(name, index, Checkpoint.after(entry))

    async def usable(self) -> AsyncGenerator[Found, None]:
        """Newest first. A snapshot is only a cache, so one that cannot be read is passed over."""
        for name in await self.names():
            if (self._partition, name) not in self._archive.useless_snapshots:
                try:
                    found = await self.find(name)
                except (LogDamaged, NewerFormat) as error:
                    self.pass_over(name, error)
                else:
                    if found:
                        yield found

    async def latest(self) -> Found | None:
        async with aclosing(self.usable()) as snapshots:
            return await anext(snapshots, None)

    def pass_over(self, name: str, error: Exception) -> None:
        logger.warning("the snapshot %s is passed over: %s", self.describe(name), error)
        self._archive.useless_snapshots.add((self._partition, name))

    async def page(self, found: Found, number: int) -> ValuePage:
        name = f"{found.name}/{number}.gz"
        data, what = await self._place.get(f"{self._folder}/{name}"), self.describe(name)
        if data is None or digest_of(data) != found.index.pages[number]:
            raise LogDamaged(f"{what} is {'missing' if data is None else 'damaged'}")
        try:
            return _decode_page(unpack(data, what))
        except UNDECODABLE as error:
            raise LogDamaged(f"{what} is damaged: {error}") from None

    async def write(self, end: Checkpoint, pages: Iterable[ValuePage], token: int) -> None:
        """`token` has 64 random bits."""
        folder, hashes, values = f"{self._folder}/{end.offset - 1:019d}-{token:016x}", [], 0
        for number, page in enumerate(pages):
            data = pack(msgspec.msgpack.encode(page))
            await self._place.create(f"{folder}/{number}.gz", data)
            hashes.append(digest_of(data))
            values += len(page.values)
        index = Index(
            archive_format=ARCHIVE_FORMAT,
            store_format=STORE_FORMAT,
            fold_version=FOLD_VERSION,
            offset=end.offset - 1,
            digest=end.digest,
            values=values,
            pages=hashes,
        )
        await self._place.create(f"{folder}/{_INDEX}", msgspec.json.encode(index))

    async def prune(self) -> None:
        """Keep two. One that is not older than the newest may still be being written, and stays."""
        kept: list[str] = []
        async with aclosing(self.usable()) as snapshots:
            while len(kept) < _KEPT and (found := await anext(snapshots, None)):
                kept.append(found.name)
        for name in await self.names():
            if kept and offset_of(name) < offset_of(kept[0]) and name not in kept:
                await self.delete(name)

    async def delete(self, name: str) -> None:
        folder = f"{self._folder}/{name}"
        await self._place.delete(f"{folder}/{_INDEX}")
        for page in await self._place.names(folder):
            await self._place.delete(f"{folder}/{page}")


def offset_of(name: str) -> int:
    return int(name.partition("-")[0])
