"""A head as an operator keeps it, `PARTITION:OFFSET:DIGEST`, and the status that prints it."""

import re
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Literal

from msgspec import Struct

from sequencer.engine.archive.log import ArchivedLog
from sequencer.engine.chain import Chain
from sequencer.errors import InvalidInput, LogDamaged, LogMismatch, Unavailable
from sequencer.recovery.deployment import Deployment, chosen_partitions
from sequencer.recovery.unfinished import is_being_copied_to, unmarked
from storage_adapters.base_types import as_base
from storage_adapters.events.notes import Resume, Seal, Trim
from storage_adapters.ports import START, Checkpoint, PLog

_HEAD = re.compile(r"([0-9]{1,4}):([0-9]{1,18}):([0-9a-f]{64})")

State = Literal["ok", "sealed", "copying", "resuming", "mismatch", "unreadable"]


class PartitionStatus(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Where one partition's log, store and archive stand."""

    partition: int
    state: State
    #: The last offset in the log, and the last that the store reflects.
    head: int | None
    checkpoint: int
    lag: int | None
    #: `PARTITION:OFFSET:DIGEST`, to keep elsewhere and give to `verify`. None if there is no
    #: event, or the last one is not durable yet.
    head_digest: str | None
    #: The last offset in the archive. None if no archive is set, or it cannot be read.
    archived: int | None = None
    #: How long ago the archive last grew. None also if it is empty.
    archive_age_seconds: int | None = None


def parse_heads(log: PLog, heads: Iterable[str | None]) -> dict[int, list[Checkpoint]]:
    kept: dict[int, list[Checkpoint]] = {partition: [] for partition in range(log.partitions)}
    for head in heads if isinstance(heads, Iterable) and not isinstance(heads, str) else [heads]:
        if head in (None, "null"):  # `status` gives this as an empty partition's head.
            continue
        match = _HEAD.fullmatch(str(as_base(head)).strip().lower())
        if not match or not int(match[2]):
            raise InvalidInput(
                f"{str(head)[:100]!r} is not PARTITION:OFFSET:DIGEST as `sequencer status` shows it"
            )
        [partition] = chosen_partitions(log, int(match[1]))
        kept[partition].append(Checkpoint(int(match[2]) + 1, match[3]))
    return kept


async def status_of(deployment: Deployment, partition: int) -> PartitionStatus:
    # The store is read before the log, or a live writer could make it seem ahead of the log.
    checkpoint = unmarked(await deployment.checkpoint(partition))
    archived, written_ms = await _archive_end(deployment.log, partition)
    head = head_digest = None
    state: State = "unreadable"
    with suppress(LogDamaged, LogMismatch):
        head = await deployment.log.head(partition)
        state = await _state(deployment, partition, checkpoint, archived or START)
        # A failover may still drop a head that is not durable, so the status omits its digest.
        with suppress(Unavailable):
            await deployment.log.require_durable(partition, head)
            head_digest = f"{partition}:{head.offset - 1}:{head.digest}" if head.digest else None
    return PartitionStatus(
        partition=partition,
        state=state,
        head=head.offset - 1 if head else None,
        checkpoint=checkpoint.offset - 1,
        lag=head.offset - checkpoint.offset if head else None,
        head_digest=head_digest,
        archived=archived.offset - 1 if archived else None,
        archive_age_seconds=written_ms and max(0, int(time.time() - written_ms / 1000)),
    )


async def _archive_end(log: PLog, partition: int) -> tuple[Checkpoint | None, int | None]:
    """Where the archive ends, and when its last segment was written."""
    return await log.archive_end(partition) if isinstance(log, ArchivedLog) else (None, None)


async def _state(
    deployment: Deployment, partition: int, checkpoint: Checkpoint, archived: Checkpoint
) -> State:
    if await is_being_copied_to(deployment, partition):
        return "copying"
    chain = Chain(deployment.log, partition)
    note = await chain.last_note()
    if not isinstance(note, Seal | Resume | Trim | None):
        return "resuming"
    if not await chain.holds(checkpoint):
        return "mismatch"
    if isinstance(deployment.log, ArchivedLog):
        try:
            await deployment.log.require_not_behind(partition, archived)
        except LogMismatch:
            return "mismatch"
    return "sealed" if isinstance(note, Seal) else "ok"
