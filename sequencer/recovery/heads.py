"""A head as an operator keeps it, `PARTITION:OFFSET:DIGEST`, and the status that prints it."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Literal

from msgspec import Struct

from sequencer.engine.chain import Chain
from sequencer.recovery.deployment import Deployment, chosen_partitions
from sequencer.recovery.unfinished import is_unfinished, unmarked
from storage_adapters.errors import InvalidInput, LogDamaged, LogMismatch
from storage_adapters.events.notes import Resume, Seal
from storage_adapters.ports import Checkpoint, PLog

_HEAD = re.compile(r"([0-9]{1,4}):([0-9]{1,18}):([0-9a-f]{64})")

State = Literal["ok", "sealed", "copying", "resuming", "mismatch", "unreadable"]


class PartitionStatus(Struct, frozen=True, kw_only=True):
    partition: int
    state: State
    #: The last offset in the log, and the last that the store reflects.
    head: int | None
    checkpoint: int
    lag: int | None
    #: `PARTITION:OFFSET:DIGEST`, to keep elsewhere and give to `verify`.
    head_digest: str | None


def parse_heads(log: PLog, heads: Iterable[str]) -> dict[int, list[Checkpoint]]:
    kept: dict[int, list[Checkpoint]] = {partition: [] for partition in range(log.partitions)}
    for head in [heads] if isinstance(heads, str) else heads:
        match = _HEAD.fullmatch(str(head).strip().lower())
        if not match or not int(match[2]):
            raise InvalidInput(
                f"{str(head)[:100]!r} is not PARTITION:OFFSET:DIGEST as `sequencer status` shows it"
            )
        [partition] = chosen_partitions(log, int(match[1]))
        kept[partition].append(Checkpoint(int(match[2]) + 1, match[3]))
    return kept


async def holds(chain: Chain, point: Checkpoint) -> bool:
    if point.offset == 1:
        return True
    entry = await chain.entry(point.offset - 1, point.position or None)
    return entry is not None and entry.digest == point.digest


async def status_of(deployment: Deployment, partition: int) -> PartitionStatus:
    # The store first: then a live writer cannot make it look ahead of the log.
    stored = (await deployment.store.read(partition, [])).checkpoint
    checkpoint = unmarked(stored)
    head = None
    state: State = "unreadable"
    with suppress(LogDamaged, LogMismatch):
        head = await deployment.log.head(partition)
        state = await _state(Chain(deployment.log, partition), stored)
    return PartitionStatus(
        partition=partition,
        state=state,
        head=head.offset - 1 if head else None,
        checkpoint=checkpoint.offset - 1,
        lag=head.offset - checkpoint.offset if head else None,
        head_digest=f"{partition}:{head.offset - 1}:{head.digest}"
        if head and head.digest
        else None,
    )


async def _state(chain: Chain, checkpoint: Checkpoint) -> State:
    if is_unfinished(checkpoint):
        return "copying"
    note = await chain.last_note()
    if not isinstance(note, Seal | Resume | None):
        return "resuming"
    if not await holds(chain, checkpoint):
        return "mismatch"
    return "sealed" if isinstance(note, Seal) else "ok"
