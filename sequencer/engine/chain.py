"""Reads a PLog partition, and checks that every event extends the one before it."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from math import inf
from typing import Literal

from msgspec import Struct

from sequencer.engine.actualizer import Page
from sequencer.engine.archive.loading import Loader
from sequencer.engine.archive.log import ArchivedLog
from sequencer.engine.state import State
from sequencer.errors import LogDamaged, LogMismatch, LogSealed, StorageError
from storage_adapters.copy_marks import UNFINISHED, UNFINISHED_REMEDY, read_copy_mark
from storage_adapters.events.event import (
    FIRST_EVENT_FORMAT,
    Entry,
    Event,
    decode_event,
    format_of,
    note_of,
)
from storage_adapters.events.event import decode_intact as decode_intact
from storage_adapters.events.notes import Note, Resume, Seal, Trim
from storage_adapters.ports import START, Checkpoint, PLog, Snapshot


class Flaw(Struct, frozen=True):
    """A stretch of offsets at which the chain is broken."""

    kind: Literal["missing_events", "altered_events", "undecodable_events", "broken_link"]
    first: int
    last: int
    message: str


class CheckedPage(Page, kw_only=True):
    """A page of a PLog. Its `events` are those of its `entries` that are intact."""

    flaws: list[Flaw]

    def ends_intact(self) -> bool:
        """Whether the next event's link can be checked: a damaged entry's digest proves nothing."""
        return bool(self.events) and self.events[-1].offset == self.entries[-1].offset


def sift(entries: list[Entry], offset: int, previous: str | None) -> tuple[list[Event], list[Flaw]]:
    """The intact events and the flaws of entries that should start at `offset` after `previous`."""
    events, flaws = [], []
    for entry in entries:
        at = entry.offset
        if at != offset:
            message = f"events {offset} to {at - 1} are missing"
            flaws.append(Flaw("missing_events", offset, at - 1, message))
            previous = None
        offset = at + 1
        try:
            event = decode_intact(entry)
        except LogDamaged as error:
            flaws.append(_flaw_of(entry, str(error)))
            previous = None
            continue
        if event.previous != previous and previous is not None:
            message = f"event {at} does not follow from the event before it"
            flaws.append(Flaw("broken_link", max(1, at - 1), at, message))
        events.append(event)
        previous = entry.digest
    return events, flaws


def _flaw_of(entry: Entry, message: str) -> Flaw:
    try:
        decode_event(entry)
    except LogDamaged:
        return Flaw("undecodable_events", entry.offset, entry.offset, message)
    return Flaw("altered_events", entry.offset, entry.offset, message)


class Chain:
    """One partition of a PLog. Replay, followers and recovery all get its events from `read`."""

    def __init__(self, log: PLog, partition: int) -> None:
        self._log = log
        self._partition = partition
        self._archived = log if isinstance(log, ArchivedLog) else ArchivedLog(log, None)
        self.label = f"partition {partition} of the log at {log.address}"
        #: Whether the last `read` found the event before its start, with the expected digest.
        self.held_start = False
        #: The note of the last event that was read.
        self.note: Note | None = None
        #: The checkpoint after the last event that was read.
        self.end = START
        #: The highest format of the events read, which the next event must keep.
        self.format = FIRST_EVENT_FORMAT

    def refusal(self) -> StorageError | None:
        """The error for any command, if the log ends in a seal or in an unfinished resume."""
        if isinstance(self.note, Resume | Trim | None):
            return None
        if isinstance(self.note, Seal):
            return LogSealed(f"{self.label} is sealed; use its copy at {self.note.successor}")
        return LogDamaged(
            f"{self.label} has a half-done resume, which an import from the archive or an "
            "interrupted `resume` has left; run `sequencer resume` with a margin"
        )

    async def entry(self, offset: int, position: int | None = None) -> Entry | None:
        pages = self._log.read(self._partition, offset, offset, position=position)
        found = [entry async for page in pages for entry in page]
        return found[0] if found else None

    async def last_entry(self) -> Entry | None:
        head = await self._log.head(self._partition)
        return await self.entry(head.offset - 1, head.position) if head != START else None

    async def last_note(self) -> Note | None:
        entry = await self.last_entry()
        return note_of(entry) if entry else None

    async def last_format(self) -> int:
        entry = await self.last_entry()
        return format_of(entry) if entry else FIRST_EVENT_FORMAT

    async def resumes(self, first: int = 1) -> dict[int, Resume]:
        """The finished resumes from offset `first` on, by offset. This reads to the end."""
        found = {}
        async with aclosing(self._log.read(self._partition, first)) as pages:
            async for entries in pages:
                for entry in entries:
                    if isinstance(note := note_of(entry), Resume):
                        found[entry.offset] = note
        return found

    async def holds(self, checkpoint: Checkpoint) -> bool:
        """Whether the event before `checkpoint` is this log's."""
        if checkpoint.offset == 1:
            return True
        found = await self.entry(checkpoint.offset - 1, checkpoint.position or None)
        return found is not None and found.digest == checkpoint.digest

    async def require(self, checkpoint: Checkpoint, whose: str) -> None:
        if not await self.holds(checkpoint):
            offset = checkpoint.offset - 1
            found = await self.entry(offset)
            end = (await self._log.head(self._partition)).offset - 1
            holds = f"has digest {found.digest[:12]} there" if found else "does not have it"
            raise LogMismatch(
                f"{whose} has seen event {offset} with digest {checkpoint.digest[:12]}, but "
                f"{self.label} {holds}, and ends at {end}. Numbers could repeat, so the "
                "partition is stopped: check the URLs, then run `sequencer verify`"
            )

    async def require_seen(self, checkpoint: Checkpoint) -> None:
        """A writer that was idle across a trim goes on from the store if the archive is down."""
        if not await self._archived.is_out_of_reach(self._partition, checkpoint):
            await self.require(checkpoint, "this process")

    async def require_acknowledged(self, flaws: list[Flaw], resumes: dict[int, Resume]) -> None:
        """Raise at a flaw that no later resume covers. `resumes` keeps those that were found."""
        for flaw in flaws:
            if not resumes:
                resumes.update(await self.resumes(flaw.last))
            if not any(each.covers(flaw.first, flaw.last) for each in resumes.values()):
                raise LogDamaged(f"{self.label}: {flaw.message}; run `sequencer verify`")

    async def load_snapshot(self, state: State, stored: Snapshot) -> bool:
        loader = Loader(self._archived, state.store, self._partition)
        return await loader.load(stored, read_only=state.read_only)

    async def require_complete(self) -> None:
        if await read_copy_mark(self._log, self._partition) == UNFINISHED:
            raise LogMismatch(f"{self.label}: {UNFINISHED_REMEDY}")
        await self._archived.watch(self._partition)

    def pages(self, after: Checkpoint) -> AsyncGenerator[Page, None]:
        """What replay reads: a strict `read` to the end of the log."""
        return self.read(after, strict=True)

    async def read(
        self,
        after: Checkpoint,
        *,
        strict: bool,
        linked: bool = True,
        last: int | None = None,
        max_bytes: float = inf,
        tail: list[Entry] | None = None,
        live: bool = False,
    ) -> AsyncGenerator[CheckedPage, None]:
        """The events from `after` on, up to offset `last`, or the one that fills `max_bytes`.

        `strict` is the policy for damage. With it, a flaw raises `LogDamaged` unless a later resume
        has acknowledged it, and every page has an event. Without it, each page lists its flaws.
        The events need not be durable: see `PLog.require_durable`.

        If `linked`, the first event must name the digest of `after`. Reading then starts one event
        early, which shows whether the log still holds `after`, and lets a backend use its position.
        `tail` is the log from that earlier event on, if the caller has it already.

        If `live`, the archive is not asked, and any event that the log lacks raises `LogDamaged`.
        """
        offset, previous = after.offset, after.digest if linked else None
        first, position = (offset - 1, after.position) if linked and offset > 1 else (offset, None)
        resumes: dict[int, Resume] = {}
        self.held_start, self.note, self.end = offset == 1, None, START
        read = self._archived.read_live if live else self._log.read
        source = _only(tail) if tail else read(self._partition, first, last, position=position)
        async with aclosing(source) as pages:
            async for stored in pages:
                entries = stored
                if stored[0].offset < offset:
                    self.held_start, entries = stored[0].digest == after.digest, stored[1:]
                if max_bytes < inf:
                    entries, max_bytes = _within(entries, max_bytes)
                events, flaws = sift(entries, offset, previous)
                end = self._reach((entries or stored)[-1])
                if not entries:
                    continue
                if flaws and strict:
                    await self.require_acknowledged(flaws, resumes)
                page = CheckedPage(events, end, entries, flaws=flaws)
                offset, previous = end.offset, end.digest if page.ends_intact() else None
                if events or not strict:
                    yield page
                if max_bytes <= 0:
                    return

    def _reach(self, entry: Entry) -> Checkpoint:
        """Remember `entry` as the last one read, and return the checkpoint after it."""
        self.end, self.note = Checkpoint.after(entry), note_of(entry)
        self.format = max(self.format, format_of(entry))
        return self.end


async def _only(entries: list[Entry]) -> AsyncGenerator[list[Entry], None]:
    yield entries


def _within(entries: list[Entry], max_bytes: float) -> tuple[list[Entry], float]:
    """The entries up to the one that fills `max_bytes`, and the bytes that are left."""
    for count, entry in enumerate(entries, 1):
        if (max_bytes := max_bytes - len(entry.data)) <= 0:
            return entries[:count], max_bytes
    return entries, max_bytes


async def read_events(log: PLog, partition: int, *, strict: bool) -> AsyncGenerator[Event, None]:
    async with aclosing(read_pages(log, partition, START, strict=strict)) as pages:
        async for page in pages:
            for event in page.events:
                yield event


async def read_pages(
    log: PLog, partition: int, after: Checkpoint, *, strict: bool
) -> AsyncGenerator[Page, None]:
    """A partition's durable events. Without `strict`, damaged and lost ones are passed over."""
    chain = Chain(log, partition)
    chain.note = await chain.last_note()
    if isinstance(refusal := chain.refusal(), LogSealed):
        raise refusal
    async with aclosing(chain.read(after, strict=strict, linked=strict)) as pages:
        async for page in pages:
            await log.require_durable(partition, page.end)
            yield page
