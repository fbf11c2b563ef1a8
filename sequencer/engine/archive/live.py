"""Reads the live log, and stops at the first events that it lacks, on every backend alike."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from sequencer.errors import LogDamaged, LogMismatch
from storage_adapters.events.event import Entry
from storage_adapters.ports import PLog


class Gap(LogDamaged):
    """The log lacks these events, although it has later ones."""

    def __init__(self, first: int, last: int, cause: LogMismatch | None = None) -> None:
        super().__init__(f"events {first} to {last} are not in the log")
        self.first, self.last = first, last
        #: What the backend has raised, if it cannot read past such a gap by itself.
        self.cause = cause


async def read_live(
    log: PLog, partition: int, first: int, last: int | None = None, *, position: int | None = None
) -> AsyncGenerator[list[Entry], None]:
    """`PLog.read`, which raises `Gap` after the entries in front of one."""
    first, known_start = max(1, first), 1
    while True:
        try:
            async with aclosing(log.read(partition, first, last, position=position)) as pages:
                async for page in pages:
                    if page[-1].offset - first >= len(page):
                        whole = next(n for n, e in enumerate(page) if e.offset > first + n)
                        if whole:
                            yield page[:whole]
                        raise Gap(first + whole, page[whole].offset - 1)
                    first = page[-1].offset + 1
                    yield page
            # A range that falls short has met either the end of the log or a gap.
            if last is not None and first <= last:
                following = await first_entry(log, partition, first)
                if following and following.offset > first:
                    raise Gap(first, min(last, following.offset - 1))
            return
        except LogMismatch as error:
            start = await log.start(partition)
            if first < start:
                raise Gap(
                    first, start - 1 if last is None else min(last, start - 1), error
                ) from None
            if start == known_start:
                raise
            known_start, position = start, None  # The backend may have sought from a trimmed point.


async def first_entry(log: PLog, partition: int, first: int) -> Entry | None:
    """The lowest entry from offset `first` on."""
    async with aclosing(log.read(partition, first)) as pages:
        page = await anext(pages, None)
    return page[0] if page else None


async def live_entry(log: PLog, partition: int, offset: int) -> Entry | None:
    """The entry, or None if the log ends before it. Raises `Gap`."""
    found = [entry async for page in read_live(log, partition, offset, offset) for entry in page]
    return found[0] if found else None
