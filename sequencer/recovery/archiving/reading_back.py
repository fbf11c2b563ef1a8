"""Compares the archive with the events that are still in the live log."""

from contextlib import aclosing

from sequencer.errors import LogDamaged
from sequencer.recovery.archiving.job import Job
from storage_adapters.events.event import Entry, digest_of, note_of
from storage_adapters.events.notes import Seal


async def read_back(job: Job, last: int) -> None:
    """Raise `LogDamaged` unless the archive durably holds the log's events up to offset `last`."""
    archive, partition = job.archive, job.partition
    start = await job.log.start(partition)
    first = await archive.first_up_to(partition, start) or 1
    while first <= last:
        name = archive.segment_name(partition, first)
        # This goes to the place itself: a copy in memory would prove nothing.
        if (segment := await archive.segment(partition, first)) is None:
            raise LogDamaged(f"{archive.describe(name)} is missing")
        await archive.place.require_durable(name)
        low, high = max(first, start), min(last, segment.header.last)
        archived = {entry.offset: entry for page in segment.pages(low, high) for entry in page}
        async with aclosing(job.log.read(partition, low, high)) as pages:
            async for page in pages:
                for entry in page:
                    is_seal = isinstance(note_of(entry), Seal)  # No archive holds a seal.
                    if not (is_seal or _stands_for(archived.get(entry.offset), entry)):
                        raise LogDamaged(
                            f"{archive.describe(name)} does not hold event {entry.offset} as the "
                            "log does"
                        )
        first = segment.header.last + 1
        job.show("reading back", high, last)


def _stands_for(archived: Entry | None, live: Entry) -> bool:
    """An event that was altered in the log after it was archived is better in the archive."""
    return archived is not None and (
        archived.data == live.data or digest_of(archived.data) == live.digest
    )
