"""One archive run. It may be killed at any point, and run twice at once.

1. Write the durable events since the last run as segments. A segment appears whole or not at all.
2. Take a snapshot if one is due. It counts once its index is there.
3. To trim, read the segments back, append a note, and delete from the lowest event upwards.

No step needs a lock, and the next run goes on from whatever a crash has left.
"""

from collections.abc import Iterable

from msgspec import Struct

from sequencer.engine.archive.log import ArchivedLog
from sequencer.errors import InvalidInput, LogDamaged, LogMismatch, LogSealed
from sequencer.recovery.archiving.job import ArchiveOptions, Job
from sequencer.recovery.archiving.segmenting import archive_new_events
from sequencer.recovery.archiving.snapshotting import snapshot_if_due
from sequencer.recovery.archiving.trimming import trim
from sequencer.recovery.deployment import Deployment
from storage_adapters.loggers import logger
from storage_adapters.ports import PLog


class Archived(Struct, frozen=True, kw_only=True):
    """What `archive` has done in one partition, or would do."""

    partition: int
    #: How many events this run has written, and the last offset that the archive now holds.
    written: int
    archived: int
    #: The offset of the snapshot that this run has taken, if it took one.
    snapshot: int | None
    #: How many events have left the log in this run, and the offset at which the log now starts.
    trimmed: int
    log_start: int


async def archive_log(
    log: PLog, partitions: Iterable[int], options: ArchiveOptions, writers: Deployment | None = None
) -> list[Archived]:
    """A trim is refused if the store of `writers` shows that a partition does not serve."""
    if not isinstance(log, ArchivedLog) or log.archive is None:
        raise InvalidInput(
            "no archive is set: give a URL such as file:///var/backups/numbers in "
            "SEQUENCER_ARCHIVE, or as the setting `archive`"
        )
    if options.dry_run:
        await log.archive.require_partitions(log.partitions)
    else:
        await log.archive.begin(log.partitions)
    reports, faults = [], []
    for partition in partitions:
        try:
            reports.append(await _run(Job(log, log.archive, partition, options), writers))
        except (LogDamaged, LogMismatch, LogSealed) as error:
            faults.append(error)  # One partition's fault must not leave the others without a copy.
    for later in faults[1:]:
        logger.warning("%s", later)
    if faults:
        raise faults[0]
    return reports


async def _run(job: Job, writers: Deployment | None) -> Archived:
    end, written = await archive_new_events(job)
    snapshot = await snapshot_if_due(job, end)
    start = log_start = await job.log.start(job.partition)
    if job.options.keep_seconds is not None:
        log_start = await trim(job, end, job.options.keep_seconds, writers)
    report = Archived(
        partition=job.partition,
        written=written,
        archived=end.offset - 1,
        snapshot=snapshot,
        trimmed=max(0, log_start - start),
        log_start=log_start,
    )
    if not job.options.dry_run:
        logger.info("%s has taken in %s", job.archive.label, report)
    return report
