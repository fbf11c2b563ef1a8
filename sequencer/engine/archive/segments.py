"""A segment: a stretch of one partition's events, exactly as the log stored them. No I/O.

It is gzip of a header line, and then a line for each event. A digest is not stored where it follows
from the event's bytes.
"""

import gzip
import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from typing import TypeVar

import msgspec
from msgspec import Struct

from sequencer.errors import LogDamaged, require_known_format
from storage_adapters.events.event import UNDECODABLE, Entry, digest_of
from storage_adapters.ports import PAGE_ITEMS, Checkpoint

T = TypeVar("T")

ARCHIVE_FORMAT = 1
SEGMENT_EVENTS = 10_000
SEGMENT_BYTES = 4 * 1024 * 1024
# Far above any object of ours, so that a foreign file cannot use up the memory.
_MAX_UNPACKED_BYTES = 256 * 1024 * 1024
_GZIP_WINDOW = 31


class Header(Struct, frozen=True, kw_only=True):
    archive_format: int
    partition: int
    #: The segment stands for these offsets. It lacks those that a resume has given up.
    first: int
    last: int
    #: The digests of the last event of the segment before, and of this one.
    previous: str
    digest: str
    #: When the segment was written.
    time_ms: int
    #: The first and last offset of each run of events that it has.
    runs: list[tuple[int, int]]
    #: The recorded digest and the bytes of each event that is altered, or holds a line break. Its
    #: line is empty.
    irregular: dict[int, tuple[str, bytes]]
    #: The SHA-256 of all that follows the header's line.
    sha256: str

    @property
    def end(self) -> Checkpoint:
        return Checkpoint(self.last + 1, self.digest)


class _Versioned(Struct):
    archive_format: int


class Segment:
    def __init__(self, data: bytes, what: str) -> None:
        """Raises `LogDamaged` unless the segment is whole. `what` names it in errors."""
        first_line, _, body = unpack(data, what).partition(b"\n")
        self.header = header = decode_versioned(first_line, Header, what)
        self._lines = body.split(b"\n")[:-1]
        count = sum(max(0, last - first + 1) for first, last in header.runs)
        if digest_of(body) != header.sha256 or count != len(self._lines) or not count:
            raise LogDamaged(f"{what} is damaged: its events do not match its header")
        self._offsets = [at for first, last in header.runs for at in range(first, last + 1)]
        if Checkpoint.after(self._entry(count - 1)) != header.end:
            raise LogDamaged(f"{what} is damaged: it does not end as its header says")

    def pages(self, first: int, last: int) -> Iterator[list[Entry]]:
        """Its entries from offset `first` to `last`."""
        stop = bisect_right(self._offsets, last)
        for start in range(bisect_left(self._offsets, first), stop, PAGE_ITEMS):
            yield list(map(self._entry, range(start, min(start + PAGE_ITEMS, stop))))

    def digest_at(self, offset: int) -> str | None:
        return next((page[0].digest for page in self.pages(offset, offset)), None)

    def _entry(self, index: int) -> Entry:
        offset, data = self._offsets[index], self._lines[index]
        if not data and offset in self.header.irregular:
            digest, data = self.header.irregular[offset]
            return Entry(offset, data, digest)
        return Entry(offset, data, digest_of(data))


def encode_segment(
    partition: int, after: Checkpoint, entries: Sequence[Entry], time_ms: int
) -> bytes:
    runs: list[tuple[int, int]] = []
    irregular, lines = {}, []
    for entry in entries:
        goes_on = runs and runs[-1][1] == entry.offset - 1
        runs.append((runs.pop()[0] if goes_on else entry.offset, entry.offset))
        if b"\n" in entry.data or digest_of(entry.data) != entry.digest:
            irregular[entry.offset] = (entry.digest, entry.data)
        lines.append(b"" if entry.offset in irregular else entry.data)
    body = b"\n".join([*lines, b""])
    header = Header(
        archive_format=ARCHIVE_FORMAT,
        partition=partition,
        first=after.offset,
        last=entries[-1].offset,
        previous=after.digest,
        digest=entries[-1].digest,
        time_ms=time_ms,
        runs=runs,
        irregular=irregular,
        sha256=digest_of(body),
    )
    return pack(msgspec.json.encode(header) + b"\n" + body)


def pack(data: bytes) -> bytes:
    return gzip.compress(data, 6, mtime=0)


def unpack(data: bytes, what: str) -> bytes:
    stream = zlib.decompressobj(_GZIP_WINDOW)
    try:
        unpacked = stream.decompress(data, _MAX_UNPACKED_BYTES)
    except zlib.error as error:
        raise LogDamaged(f"{what} is damaged: {error}") from None
    if not stream.eof:
        raise LogDamaged(f"{what} is damaged: it is cut short")
    return unpacked


def decode_versioned(data: bytes, kind: type[T], what: str) -> T:
    """A JSON object of the archive. One of a newer format is refused."""
    try:
        found = msgspec.json.decode(data, type=_Versioned).archive_format
        require_known_format(what, found, ARCHIVE_FORMAT)
        return msgspec.json.decode(data, type=kind)
    except UNDECODABLE as error:
        raise LogDamaged(f"{what} is damaged: {error}") from None
