"""A log as JSON Lines: a header, a line for each event, and an end marker."""

import gzip
import io
import json
import os
import tempfile
import zlib
from collections.abc import AsyncGenerator, Generator, Iterator
from contextlib import aclosing, closing, nullcontext
from pathlib import Path
from typing import IO, Annotated

import msgspec
from msgspec import Meta, Raw, Struct

from sequencer.engine.chain import sift
from sequencer.errors import InvalidInput, StorageError, require_known_format
from sequencer.recovery.deployment import Progress
from sequencer.recovery.sources import EventSource, SourceBatch
from sequencer.routing import partition_of
from storage_adapters.events.event import UNDECODABLE, Entry, Event
from storage_adapters.ports import MAX_APPEND_BYTES, START, Checkpoint

EXPORT_FORMAT = 1
_MAX_LINE_CHARACTERS = 2 * MAX_APPEND_BYTES
_BATCH_EVENTS = 100
_GZIP = b"\x1f\x8b"


class _Header(Struct, tag="header"):
    export_format: int
    partitions: Annotated[int, Meta(ge=1, le=4096)]


class _Line(Struct, tag="event"):
    partition: int
    digest: str
    #: The event's exact bytes, or a JSON string of them if they hold a line break.
    event: Raw


class _End(Struct, tag="end"):
    #: How many events each partition has.
    events: list[int]


class _Versioned(Struct):
    export_format: int


_decode = msgspec.json.Decoder(_Header | _Line | _End).decode


async def write_export(source: EventSource, path: Path) -> int:
    """Returns the number of events. The file appears only once it is whole and on disk."""
    try:
        if path.exists():
            raise InvalidInput(f"{path} exists, and a backup is never replaced; choose a new name")
        with tempfile.TemporaryDirectory(prefix=".export-", dir=path.parent) as folder:
            draft = Path(folder, "partial")
            with draft.open("wb") as file:
                packing = path.suffix.lower() == ".gz"
                with gzip.GzipFile("", "wb", 6, file) if packing else nullcontext(file) as lines:
                    events = await write_lines(source, lines)
                file.flush()
                os.fsync(file.fileno())
            draft.rename(path)
        _sync_folder(path.parent)
    except (FileNotFoundError, NotADirectoryError):
        raise InvalidInput(f"the folder of {path} does not exist; create it first") from None
    except OSError as error:
        raise StorageError(f"{path} cannot be written: {error.strerror}") from None
    return events


def _sync_folder(folder: Path) -> None:
    if os.name == "posix":  # Windows cannot open a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


async def write_lines(source: EventSource, file: IO[bytes] | gzip.GzipFile) -> int:
    encode_lines = msgspec.json.Encoder().encode_lines
    counts = [0] * source.partitions
    file.write(encode_lines([_Header(EXPORT_FORMAT, source.partitions)]))
    async with aclosing(source.batches()) as batches:
        async for partition, batch in batches:
            lines = [_Line(partition, entry.digest, _one_line(entry.data)) for entry, _ in batch]
            file.write(encode_lines(lines))
            counts[partition] += len(batch)
    file.write(encode_lines([_End(counts)]))
    return sum(counts)


def _one_line(data: bytes) -> Raw:
    return Raw(msgspec.json.encode(data.decode()) if b"\n" in data or b"\r" in data else data)


class ExportFile:
    """A source that checks the chain as it reads."""

    def __init__(self, path: Path, progress: Progress) -> None:
        self._path = path
        self._progress = progress
        self._line = 0
        with closing(self._lines()) as lines:
            if not (first := next(lines, "")):
                raise InvalidInput(f"{path} is empty; use a file that `sequencer export` wrote")
            self.partitions = self._header(first).partitions

    def rewind(self) -> None:
        """Each reading starts from the top."""

    async def batches(self) -> AsyncGenerator[SourceBatch, None]:
        heads = [START] * self.partitions
        batch: SourceBatch = (0, [])
        with closing(self._lines()) as lines:
            next(lines, "")
            for text in lines:
                line = self._parse(text)
                if not isinstance(line, _Line):
                    self._require_end(line, heads, lines)
                    yield batch
                    return
                if line.partition != batch[0] or len(batch[1]) == _BATCH_EVENTS:
                    yield batch
                    batch = (line.partition, [])
                    self._progress(f"reading {self._path.name}", self._line, 0)
                batch[1].append(self._event(line, heads))
        raise self._fault("the end marker is missing, so the file was cut short")

    def _event(self, line: _Line, heads: list[Checkpoint]) -> tuple[Entry, Event]:
        if not 0 <= line.partition < self.partitions:
            raise self._fault(f"the header has no partition {line.partition}")
        data, head = bytes(line.event), heads[line.partition]
        if data.startswith(b'"'):
            data = json.loads(data).encode(errors="replace")
        entry = Entry(head.offset, data, line.digest)
        events, flaws = sift([entry], head.offset, head.digest)
        if flaws:
            raise self._fault(f"{flaws[0].message}; the file was edited or reformatted")
        workspace = events[0].workspace
        if workspace and partition_of(workspace, self.partitions) != line.partition:
            raise self._fault(
                f"workspace {workspace!r} does not belong in partition {line.partition}; import "
                "the original file, with --partitions to change their number"
            )
        heads[line.partition] = Checkpoint.after(entry)
        return entry, events[0]

    def _require_end(
        self, line: _Header | _End, heads: list[Checkpoint], rest: Iterator[str]
    ) -> None:
        if isinstance(line, _Header) or next(rest, None):
            raise self._fault("the export should end here; were two files joined?")
        if line.events != [head.offset - 1 for head in heads]:
            raise self._fault("the end marker counts other events than the file holds")

    def _header(self, text: str) -> _Header:
        try:
            found = msgspec.json.decode(text, type=_Versioned).export_format
            require_known_format(str(self._path), found, EXPORT_FORMAT)
            return msgspec.json.decode(text, type=_Header)
        except UNDECODABLE:
            raise self._fault(
                "this is not the header that `sequencer export` writes; use its file unchanged"
            ) from None

    def _parse(self, text: str) -> _Header | _Line | _End:
        try:
            line: _Header | _Line | _End = _decode(text.encode())
        except UNDECODABLE as error:
            raise self._fault(f"the line was cut short or edited ({error})") from None
        return line

    def _lines(self) -> Generator[str, None, None]:
        self._line = 0
        try:
            with self._path.open("rb") as stored:
                raw = gzip.GzipFile(fileobj=stored) if stored.peek(2)[:2] == _GZIP else stored
                encoding = json.detect_encoding(raw.peek(4)[:4])
                with io.TextIOWrapper(raw, encoding) as file:
                    while text := file.readline(_MAX_LINE_CHARACTERS):
                        self._line += 1
                        if not text.isspace():
                            yield text
        except UnicodeError:
            raise InvalidInput(
                f"{self._path} is not UTF-8, UTF-16 or gzip; unpack it, or use the original export"
            ) from None
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InvalidInput(f"{self._path} is cut short or damaged: {error}") from None
        except IsADirectoryError:
            raise InvalidInput(
                f"{self._path} is a folder; for an archive, give {self._path.resolve().as_uri()}"
            ) from None
        except OSError as error:
            raise InvalidInput(f"{self._path} cannot be read: {error.strerror}") from None

    def _fault(self, what: str) -> InvalidInput:
        return InvalidInput(f"{self._path}, line {self._line}: {what}")
