"""Writes a partition's new events to the archive."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from sequencer.engine.archive.segments import SEGMENT_BYTES, Header, encode_segment
from sequencer.errors import LogDamaged, LogMismatch, Unavailable
from sequencer.recovery.archiving.job import Job
from storage_adapters.events.event import Entry, digest_of, note_of
from storage_adapters.events.notes import Resume, Seal
from storage_adapters.ports import START, Checkpoint


async def archive_new_events(job: Job) -> tuple[Checkpoint, int]:
    """Returns where the archive ends, and how many events this run has written."""
    at, written = await _held_end(job, await job.archive.end(job.partition)), 0
    # An import could not bring back an archive that ends within a resume. The head is read first,
    # so that a filler which comes after the check lies beyond it.
    head = await job.log.head(job.partition)
    job.chain.note = await job.chain.last_note()
    if isinstance(refusal := job.chain.refusal(), LogDamaged):
        raise refusal
    if refusal and at.offset >= head.offset:
        raise refusal  # The copy of this sealed log has gone on with the archive.
    while True:
        async with aclosing(_stretches(job, at, head)) as stretches:
            async for entries in stretches:
                end = Checkpoint.after(entries[-1])
                await job.log.require_durable(job.partition, end)
                if not (job.options.dry_run or await _create(job, at, entries)):
                    break
                at, written = end, written + len(entries)
                job.show("archiving", end.offset - 1, head.offset - 1)
            else:
                return at, written
        # Another run was quicker, and its segment may end elsewhere.
        if not (winner := await job.archive.segment(job.partition, at.offset)):
            raise Unavailable(f"{job.archive.label} neither takes nor shows event {at.offset}")
        at = await _held_end(job, winner.header)


async def _create(job: Job, after: Checkpoint, entries: list[Entry]) -> bool:
    data = encode_segment(job.partition, after, entries, job.now_ms())
    name = job.archive.segment_name(job.partition, after.offset)
    return await job.archive.place.create(name, data)


async def _stretches(
    job: Job, at: Checkpoint, head: Checkpoint
) -> AsyncGenerator[list[Entry], None]:
    """The entries of each new segment. Raises at damage that no resume has acknowledged."""
    if at.offset >= head.offset:
        return
    entries: list[Entry] = []
    size_bytes, max_events = 0, job.options.segment_events
    resumes: dict[int, Resume] = {}
    async with aclosing(job.chain.read(at, strict=False, last=head.offset - 1)) as pages:
        async for page in pages:
            await job.chain.require_acknowledged(page.flaws, resumes)
            for entry in page.entries:
                # A copy has no seal, and so can go on with the archive of its source.
                if isinstance(note_of(entry), Seal):
                    continue
                entries.append(entry)
                size_bytes += len(entry.data)
                is_full = len(entries) >= max_events or size_bytes >= SEGMENT_BYTES
                # The next run links to the last event, so that one must be intact.
                if is_full and digest_of(entry.data) == entry.digest:
                    yield entries
                    entries, size_bytes = [], 0
    if entries:
        yield entries


async def _held_end(job: Job, header: Header | None) -> Checkpoint:
    """The end of a segment, provided that the log holds it."""
    if header is None:
        return START
    try:
        await job.log.require_not_behind(job.partition, header.end)
    except LogMismatch:
        if parting := await _first_foreign_segment(job, header):
            name = job.archive.segment_name(job.partition, parting)
            raise LogMismatch(
                f"{job.chain.label} has other events than {job.archive.describe(name)}. If the "
                "archive is another log's, give this log one of its own. If this log was restored "
                "and has gone on since, move that file and the partition's later segments out of "
                "the archive, and run `sequencer resume` with a margin that covers their events"
            ) from None
        raise
    return header.end


async def _first_foreign_segment(job: Job, header: Header) -> int | None:
    """Where the two histories part, or None if the log is only behind."""
    archive, partition = job.archive, job.partition
    head = await job.log.head(partition)
    if head.offset <= header.last:
        segment = await archive.holding(partition, head.offset - 1) if head != START else None
        if segment is None or segment.digest_at(head.offset - 1) == head.digest:
            return None
    while not await job.chain.holds(Checkpoint(header.first, header.previous)):
        if not (before := await archive.holding(partition, header.first - 1)):
            break
        header = before.header
    return header.first
