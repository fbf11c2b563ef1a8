"""Removes old events from the live log, once they were read back from the archive."""

from contextlib import aclosing, suppress

from sequencer.errors import Busy, InvalidInput, LogDamaged, LogMismatch
from sequencer.processor.settings import Settings
from sequencer.recovery.appender import Appender, operator_event
from sequencer.recovery.archiving.job import Job
from sequencer.recovery.archiving.reading_back import read_back
from sequencer.recovery.deployment import Deployment
from sequencer.recovery.unfinished import require_finished
from storage_adapters.base_types import as_base
from storage_adapters.events.event import Entry, decode_intact, format_of, note_of
from storage_adapters.events.notes import Trim
from storage_adapters.ports import Checkpoint

_ATTEMPTS = 100
_USUAL_KEEP_DAYS = 30
_MAX_KEEP_DAYS = 100 * 366


def seconds_to_keep(settings: Settings, trim: bool, keep_days: float | None) -> float | None:
    """Checks what the operator has asked for. None means that nothing is to be trimmed."""
    if not trim:
        if keep_days is not None:
            raise InvalidInput("`keep_days` (--keep-days) has a meaning only with `trim` (--trim)")
        return None
    if settings.trust_level == 2:
        raise InvalidInput("trust level 2 overwrites events, so its log cannot be trimmed")
    days = _USUAL_KEEP_DAYS if keep_days is None else as_base(keep_days)
    if type(days) not in (int, float) or not 0 <= days <= _MAX_KEEP_DAYS:
        raise InvalidInput(f"`keep_days` must be a number from 0 to {_MAX_KEEP_DAYS:,}")
    return days * 86_400


async def trim(job: Job, end: Checkpoint, keep_seconds: float, writers: Deployment | None) -> int:
    """Returns where the log really starts afterwards. `end` is the archive's."""
    log, partition = job.log, job.partition
    await _last_entry_if_serving(job)
    if writers:
        await require_finished(writers, partition)
        whose = f"the store at {writers.store.address}"
        await job.chain.require(await writers.checkpoint(partition), whose)
    start = await log.start(partition)
    kept = await _first_kept(job, start, end, job.now_ms() - int(keep_seconds * 1000))
    if kept is None or kept.offset <= start:
        return start
    if job.options.dry_run:
        return kept.offset
    try:
        await read_back(job, kept.offset)
    except LogDamaged as error:
        raise LogDamaged(
            f"{error}, so nothing was trimmed. Put that file back, or move it and the partition's "
            "later segments out of the archive, and the next run writes them anew"
        ) from None
    await _append_note(job, kept.offset - 1)
    while start < kept.offset:
        await log.live.trim(partition, Checkpoint.after(kept))
        before, start = start, await log.start(partition)
        if start <= before:
            break
        job.show("trimming", start, kept.offset)
    return start


async def _first_kept(job: Job, start: int, end: Checkpoint, old_ms: int) -> Entry | None:
    """The first event after `old_ms`, or else the last one that is archived.

    The notes of earlier trims do not count, or every run on an idle log would add one.
    """
    kept = None
    async with aclosing(job.log.read(job.partition, start, end.offset - 1)) as pages:
        async for page in pages:
            for entry in page:
                try:
                    event = decode_intact(entry)
                except LogDamaged:
                    continue
                if not isinstance(event.note, Trim):
                    kept = entry
                    if event.time_ms > old_ms:
                        return kept
    return kept


async def _last_entry_if_serving(job: Job) -> Entry | None:
    """A note after a seal, or within a resume, would let writers in again."""
    entry = await job.chain.last_entry()
    job.chain.note = note_of(entry) if entry else None
    if refusal := job.chain.refusal():
        raise refusal
    return entry


async def _append_note(job: Job, last: int) -> None:
    """From this event on, releases that know no archive refuse the log."""
    for _ in range(_ATTEMPTS):
        async with job.log.turn(job.partition):
            if (head := await _last_entry_if_serving(job)) is None or head.offset <= last:
                raise LogMismatch(f"{job.chain.label} has lost events meanwhile")
            if isinstance(note := job.chain.note, Trim) and note.last >= last:
                await job.log.require_durable(job.partition, Checkpoint.after(head))
                return
            writer = f"{job.options.random.getrandbits(64):016x}"
            note = Trim(job.archive.place.address, last)
            appender = Appender(job.log, job.partition, Checkpoint.after(head), format_of(head))
            await appender.link(operator_event(note, writer=writer, time_ms=job.now_ms()))
            with suppress(Busy):  # A writer was quicker.
                await appender.flush()
                return
    raise Busy(f"{job.chain.label} is too busy to be trimmed; run the command again")
