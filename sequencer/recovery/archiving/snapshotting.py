"""Takes a snapshot from the log alone: it folds on from the last one, and never reads a store."""

from collections.abc import Iterator
from contextlib import aclosing

from projections.receipts import RECEIPTS
from sequencer.engine.archive.snapshots import Found, ValuePage
from sequencer.errors import LogDamaged
from sequencer.recovery.archiving.job import Job
from sequencer.recovery.scratch import Scratch
from storage_adapters.ports import PAGE_BYTES, START, Checkpoint

# A snapshot costs as much as it has values, so the next waits for a share of as many events.
_MIN_EVENTS_BETWEEN = 10_000
_VALUES_PER_NEW_EVENT = 20


async def snapshot_if_due(job: Job, end: Checkpoint) -> int | None:
    """Returns the offset of the new snapshot, which is that of the event before `end`."""
    latest = await job.snapshots.latest()
    new_events = end.offset - (latest.end if latest else START).offset
    due_at = 1
    if latest and not job.options.snapshot:
        due_at = max(_MIN_EVENTS_BETWEEN, latest.index.values // _VALUES_PER_NEW_EVENT)
    if new_events < due_at:
        return None
    if not job.options.dry_run:
        if not (latest and await _take(job, latest, end)):
            await _take(job, None, end)
        await job.snapshots.prune()
    return end.offset - 1


async def _take(job: Job, base: Found | None, end: Checkpoint) -> bool:
    """False if `base` turns out to be damaged."""
    with Scratch() as state:
        if base and not await _load(job, base, state):
            return False
        time_ms = 0
        pages = job.chain.read(base.end if base else START, strict=True, last=end.offset - 1)
        async with aclosing(pages):
            async for page in pages:
                for event in page.events:
                    state.apply(event)
                time_ms = page.events[-1].time_ms
                state.spill_if_large(sum(len(entry.data) for entry in page.entries))
                job.show("taking a snapshot of", page.end.offset - 1, end.offset - 1)
        if not job.chain.end.is_same_event(end):
            raise LogDamaged(f"{job.chain.label} has lost event {end.offset - 1} meanwhile")
        values = value_pages(state, time_ms, job.options.page_values)
        await job.snapshots.write(end, values, job.options.random.getrandbits(64))
    return True


async def _load(job: Job, base: Found, state: Scratch) -> bool:
    for number in range(len(base.index.pages)):
        try:
            state.load((await job.snapshots.page(base, number)).values)
        except LogDamaged as error:
            job.snapshots.pass_over(base.name, error)
            return False
    return True


def value_pages(state: Scratch, time_ms: int, max_values: int) -> Iterator[ValuePage]:
    """The values in the order of their keys, without the receipts that have expired by then."""
    page, size_bytes = ValuePage({}, {}), 0
    for key, data in state.items():
        if key[0] == RECEIPTS.letter:
            if (expires_ms := RECEIPTS.decode(data).expires_ms) <= time_ms:
                continue
            page.expiries_ms[key] = expires_ms
        page.values[key] = data
        size_bytes += len(key) + len(data)
        if len(page.values) >= max_values or size_bytes >= PAGE_BYTES:
            yield page
            page, size_bytes = ValuePage({}, {}), 0
    if page.values:
        yield page
