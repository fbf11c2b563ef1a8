"""A short text beside a partition's events, by which a copy keeps writers out until it has ended.

It cannot be an event, since the copied events keep their offsets and digests. So it is the last
entry of a side partition, which needs no right beyond appending. Kafka, whose partitions are fixed,
keeps the mark in its own way.

The mark is `unfinished`, and then the empty text. One that starts with `probe` only tests whether
target and source are one log. On SQL, the mark of partition P is the last row of partition
4096 + P: `{"format":1,"copy_mark":"unfinished"}`. On Kafka, it is the `reason` of the newest skip
record with `position` -1 among the last four records.
"""

from typing import Protocol, runtime_checkable

import msgspec
from msgspec import Struct

from storage_adapters.errors import LogDamaged, require_known_format
from storage_adapters.events.event import UNDECODABLE, Entry, digest_of
from storage_adapters.ports import START, PLog

UNFINISHED = "unfinished"
UNFINISHED_REMEDY = (
    "a `sequencer copy` or `sequencer import` to this log has not ended; run it again"
)

_FORMAT = 1
#: No log has this many partitions, so the side partitions collide with none.
_FIRST_SIDE_PARTITION = 4096


class _Mark(Struct):
    format: int
    copy_mark: str = ""


@runtime_checkable
class _KeepsMarks(Protocol):
    async def copy_mark(self, partition: int) -> str: ...

    async def set_copy_mark(self, partition: int, mark: str) -> None: ...


async def read_copy_mark(log: PLog, partition: int) -> str:
    """The mark that was set last, or the empty text."""
    if isinstance(log, _KeepsMarks):
        return await log.copy_mark(partition)
    side = _FIRST_SIDE_PARTITION + partition
    if (head := await log.head(side)) == START:
        return ""
    entries = [entry async for page in log.read(side, head.offset - 1) for entry in page]
    what = f"the copy mark in partition {side} of {log.address}"
    try:
        mark = msgspec.json.decode(entries[-1].data, type=_Mark)
    except UNDECODABLE as error:
        raise LogDamaged(f"{what} cannot be decoded ({error})") from None
    require_known_format(what, mark.format, _FORMAT)
    return mark.copy_mark


async def set_copy_mark(log: PLog, partition: int, mark: str) -> None:
    """Returns once the mark is durable."""
    if isinstance(log, _KeepsMarks):
        await log.set_copy_mark(partition, mark)
        return
    side, data = _FIRST_SIDE_PARTITION + partition, msgspec.json.encode(_Mark(_FORMAT, mark))
    while True:  # Only another copy's few marks can beat this append, so the loop ends.
        head = await log.head(side)
        if await log.append(side, head, [Entry(head.offset, data, digest_of(data))]):
            return
