"""Reads a PLog partition, and checks that every event extends the one before it."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from sequencer.engine.actualizer import Page
from storage_adapters.errors import LogDamaged, LogMismatch
from storage_adapters.event import Entry, Event, decode_event, digest_of
from storage_adapters.ports import START, Checkpoint, PLog


def decode_intact(entry: Entry) -> Event:
    """The entry's event, provided that it is the one that was appended at this offset."""
    event = decode_event(entry)
    if digest_of(entry.data) != entry.digest:
        raise LogDamaged(f"event {entry.offset} was altered: it does not match its digest")
    if event.offset != entry.offset:
        raise LogDamaged(f"event {event.offset} stands at offset {entry.offset}")
    return event


class Chain:
    def __init__(self, log: PLog, partition: int) -> None:
        self._log = log
        self._partition = partition
        self._label = f"partition {partition} of the log at {log.address}"

    async def require(self, checkpoint: Checkpoint, whose: str) -> None:
        offset = checkpoint.offset - 1
        if offset == 0:
            return
        pages = self._log.read(self._partition, offset, offset, position=checkpoint.position)
        found = [entry.digest async for page in pages for entry in page]
        if found != [checkpoint.digest]:
            end = (await self._log.head(self._partition)).offset - 1
            holds = f"has digest {found[0][:12]} there" if found else "does not have it"
            raise LogMismatch(
                f"{whose} has seen event {offset} with digest {checkpoint.digest[:12]}, but "
                f"{self._label} {holds}, and ends at {end}. Numbers could repeat, so the "
                "partition is stopped: check the URLs, then run `sequencer verify`"
            )

    async def pages(self, after: Checkpoint) -> AsyncGenerator[Page, None]:
        # Starting one early lets a backend use the position instead of searching.
        first, position = (after.offset - 1, after.position) if after.offset > 1 else (1, None)
        async with aclosing(self._log.read(self._partition, first, position=position)) as pages:
            async for entries in pages:
                if entries[0].offset < after.offset:
                    entries = entries[1:]
                if entries:
                    page = self._check(entries, after)
                    after = page.end
                    yield page

    def _check(self, entries: list[Entry], after: Checkpoint) -> Page:
        events, previous = [], after.digest
        try:
            for offset, entry in enumerate(entries, after.offset):
                if entry.offset != offset:
                    raise LogDamaged(f"events {offset} to {entry.offset - 1} are missing")
                event = decode_intact(entry)
                if event.previous != previous:
                    raise LogDamaged(f"event {offset} does not follow from the event before it")
                events.append(event)
                previous = entry.digest
        except LogDamaged as error:
            raise LogDamaged(f"{self._label}: {error}; run `sequencer verify`") from None
        size_bytes = sum(len(entry.data) for entry in entries)
        return Page(events, Checkpoint.after(entries[-1]), size_bytes)


async def read_events(log: PLog, partition: int, *, strict: bool) -> AsyncGenerator[Event, None]:
    """All events of a partition. Without `strict`, those that the log has lost are passed over."""
    if strict:
        async with aclosing(Chain(log, partition).pages(START)) as checked:
            async for page in checked:
                for event in page.events:
                    yield event
    else:
        async with aclosing(log.read(partition, 1)) as pages:
            async for entries in pages:
                for entry in entries:
                    yield decode_intact(entry)
