"""The decisions that every log adapter makes in the same way."""

import enum
import logging
from collections.abc import Sequence

from storage_adapters.errors import InvalidInput, LogMismatch, LogNotFound
from storage_adapters.events.event import Entry
from storage_adapters.loggers import SafeLogger
from storage_adapters.ports import Access, Checkpoint, Options

logger = SafeLogger("sequencer.storage")


class Verdict(enum.Enum):
    WRITE = enum.auto()
    ALREADY_WRITTEN = enum.auto()
    LOST = enum.auto()


def require_consecutive(after: Checkpoint, entries: Sequence[Entry]) -> None:
    if not entries:
        raise InvalidInput("an append needs at least one event")
    for expected, entry in enumerate(entries, after.offset):
        if entry.offset != expected:
            message = f"append refused: offset {entry.offset} stands where {expected} belongs"
            logger.error(message)
            raise InvalidInput(message)


def judge_append(
    after: Checkpoint,
    entries: Sequence[Entry],
    *,
    last_offset: int,
    digest_before: str | None,
    digest_at_end: str | None,
    overwrite: bool,
) -> Verdict:
    """Decide an append from what the log holds, as read inside the append's transaction.

    `last_offset` is the highest stored offset, or 0. The digests are those stored just before the
    first entry and at the last entry's offset, or None where nothing is.
    """
    require_consecutive(after, entries)
    if after.offset > 1 and digest_before != after.digest:
        found = "missing" if digest_before is None else "a different event"
        message = (
            f"append at offset {after.offset} refused: event {after.offset - 1} is {found} "
            f"in the log, which ends at {last_offset}"
        )
        # A writer that was idle across a trim comes here too, and then catches up.
        may_be_trimmed = digest_before is None and last_offset >= after.offset
        logger.log(logging.INFO if may_be_trimmed else logging.ERROR, message)
        raise LogMismatch(message)
    if digest_at_end == entries[-1].digest:
        return Verdict.ALREADY_WRITTEN
    if overwrite or last_offset < after.offset:
        return Verdict.WRITE
    logger.info("append at offset %d refused: the log ends at %d", after.offset, last_offset)
    return Verdict.LOST


def settle_partitions(address: str, options: Options, recorded: int | None, default: int) -> int:
    """The partition count to use, given what the log records (None: there is no such log)."""
    if recorded is None:
        if options.access is not Access.CREATE:
            raise LogNotFound(
                f"{address} holds no log named {options.name!r}; check the URL and the name"
            )
        return options.partitions or default
    if options.partitions not in (None, recorded):
        raise LogMismatch(
            f"the log at {address} has {recorded} partitions, not {options.partitions}; leave "
            "`partitions` out, or move to a new log with `sequencer copy --partitions`"
        )
    return recorded
