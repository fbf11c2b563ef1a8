"""Mends the values that the events from some offset on have touched."""

from contextlib import aclosing
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from projections import fold
from projections.layout import Values, decode_value, encode_value
from sequencer.engine.archive.loading import is_loading
from sequencer.errors import Busy, LogDamaged
from sequencer.recovery.comparison import Mismatch, at_least, mismatches, readable
from sequencer.recovery.deployment import Deployment
from sequencer.recovery.rebuild import catch_up
from sequencer.recovery.scratch import Scratch
from sequencer.recovery.unfinished import require_finished
from sequencer.recovery.walk import Walk
from storage_adapters.loggers import logger

_ATTEMPTS = 100
_MAX_SHOWN_CHARACTERS = 500


class Difference(Struct, frozen=True):
    """A value of the store that `replay` found to differ from the log."""

    key: str
    #: The values as JSON, cut short if long. None is an absent value.
    stored: str | None
    log: str | None
    #: "kept" if the store has a higher counter than the log, which only a rebuild lowers.
    action: Literal["mended", "kept"]


class Replayed(Struct, kw_only=True):
    """What `replay` has done in one partition."""

    partition: int
    #: The offsets applied. They start at the checkpoint if that lies before the offset asked for.
    first: int
    last: int
    #: How many values differed, and the first of them.
    differed: int = 0
    differences: list[Difference] = []


async def replay(
    deployment: Deployment, partition: int, first: int, *, dry_run: bool, limit: int
) -> Replayed:
    await require_finished(deployment, partition)
    with Scratch() as state:
        walk = Walk(deployment, partition, state)
        checkpoint = await deployment.checkpoint(partition)
        await walk.chain.require(checkpoint, f"the store at {deployment.store.address}")
        last = (await deployment.log.head(partition)).offset - 1
        report = Replayed(partition=partition, first=min(first, checkpoint.offset), last=last)
        # Folding onto values that may be wrong would prove nothing, so the fold starts from 1.
        await _advance(walk, report.first)
        state.begin_recent()
        await _advance(walk, checkpoint.offset)
        for keys in state.pages(recent=True):
            found = await _mend(walk, keys, dry_run=dry_run)
            report.differed += len(found)
            report.differences += found[: limit - len(report.differences)]
        if dry_run:
            await _advance(walk, last + 1)
    if not dry_run:
        report.last = await catch_up(deployment, partition)
        logger.info(
            "partition %d replayed from offset %d to %d: %d values differed",
            partition,
            report.first,
            report.last,
            report.differed,
        )
    return report


async def _advance(walk: Walk, to: int) -> None:
    async with aclosing(walk.advance(to)) as findings:
        async for found in findings:
            if found.severity == "critical" and found.sequence is None:
                raise LogDamaged(f"{walk.chain.label}: {found.message}; run `sequencer verify`")


async def _mend(walk: Walk, keys: list[str], *, dry_run: bool) -> list[Difference]:
    store = walk.deployment.store
    for _ in range(_ATTEMPTS):
        stored = await store.read(walk.partition, keys)
        if is_loading(at := stored.checkpoint):
            break
        await _advance(walk, at.offset)
        if not walk.is_at(at):
            break
        await walk.deployment.log.require_durable(walk.partition, at)
        found = mismatches(walk, keys, stored)
        changes: Values = {each.key: _never_lower(each) for each in found}
        differences = [_describe(each, changes[each.key]) for each in found]
        if dry_run or not changes:
            return differences
        flush = fold.as_flush(changes, base=at, to=at, generation=stored.generation, now_ms=0)
        flush = replace(flush, repair=True)
        if (await store.flush(walk.partition, flush)).generation == flush.outcome.generation:
            return differences
    raise Busy(f"another process keeps changing the store of partition {walk.partition}; try again")


def _never_lower(mismatch: Mismatch) -> Any:
    if mismatch.expected is None:
        return None
    stored = readable(mismatch.key, mismatch.stored)
    return at_least(decode_value(mismatch.key, mismatch.expected), stored)


def _describe(mismatch: Mismatch, value: Any) -> Difference:
    stored, log = (
        None if data is None else data.decode(errors="replace")[:_MAX_SHOWN_CHARACTERS]
        for data in (mismatch.stored, mismatch.expected)
    )
    mended = encode_value(value) == mismatch.expected
    return Difference(mismatch.key, stored, log, "mended" if mended else "kept")
