"""Checks the log against itself, heads that were seen before, the store and the archive."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AsyncExitStack, aclosing, asynccontextmanager

from msgspec.structs import replace

from sequencer import metrics
from sequencer.engine.archive.loading import is_loading
from sequencer.engine.archive.log import ArchivedLog
from sequencer.errors import LogDamaged, LogMismatch, SequencerError, StoreDamaged
from sequencer.recovery.archiving.checking import ArchiveCheck
from sequencer.recovery.comparison import Mismatch, mismatches
from sequencer.recovery.deployment import Deployment
from sequencer.recovery.findings import (
    Finding,
    Findings,
    Severity,
    Verification,
    alert_hook_of,
    finding,
)
from sequencer.recovery.heads import parse_heads
from sequencer.recovery.scratch import Scratch
from sequencer.recovery.unfinished import is_being_copied_to
from sequencer.recovery.walk import Walk
from sequencer.tasks import stop
from storage_adapters.copy_marks import UNFINISHED_REMEDY
from storage_adapters.events.notes import Filler, Restore
from storage_adapters.loggers import logger
from storage_adapters.ports import Checkpoint, Snapshot


class _StoreReplaced(Exception):
    """The store was cleared or repaired while it was being compared."""


async def verify(
    deployment: Deployment,
    partitions: Iterable[int],
    *,
    first: int = 1,
    last: int | None = None,
    heads: Iterable[str | None] = (),
    page: range = range(100),
    in_copy: bool = False,
) -> Verification:
    """`in_copy` is for a copy that checks its own target, and knows that it has not ended."""
    kept = parse_heads(deployment.log, heads)
    findings = Findings(deployment.settings, page)
    for partition in partitions:
        with Scratch() as state:
            check = _Check(Walk(deployment, partition, state, first), findings, in_copy)
            await check.run(last, kept[partition])
        await findings.settle()
        if (first, last) == (1, None):
            name = deployment.settings.name
            metrics.GAPS.labels(name, partition).set(findings.gaps[partition])
            metrics.CRITICAL.labels(name, partition).set(findings.critical[partition])
    return findings.report


@asynccontextmanager
async def verifying(
    deployment: Deployment, partitions: Callable[[], Iterable[int]]
) -> AsyncIterator[None]:
    """Verify these partitions in the background, if the settings ask for it."""
    alert_hook_of(deployment.settings)  # A wrong hook fails now, not at the first alert.
    async with AsyncExitStack() as stack:
        if deployment.settings.verify_interval_seconds:
            stack.push_async_callback(
                stop, asyncio.create_task(_periodically(deployment, partitions))
            )
        yield


async def _periodically(deployment: Deployment, partitions: Callable[[], Iterable[int]]) -> None:
    while True:
        await asyncio.sleep(deployment.settings.verify_interval_seconds)
        try:
            await verify(deployment, list(partitions()), page=range(0))
        except SequencerError as error:
            logger.warning("the periodic verify failed, and will run again: %s", error)


class _Check:
    def __init__(self, walk: Walk, findings: Findings, in_copy: bool) -> None:
        self._in_copy = in_copy
        self._walk = walk
        self._findings = findings
        self._store, self._partition = walk.deployment.store, walk.partition
        self._compared = False
        self._archive: ArchiveCheck | None = None
        log = walk.deployment.log
        if isinstance(log, ArchivedLog) and log.archive and not in_copy:
            self._archive = ArchiveCheck(log, log.archive, walk, findings)
        self._in_store: dict[str, Finding] = {}

    async def run(self, last: int | None, kept: list[Checkpoint]) -> None:
        walk = self._walk
        try:
            whole = walk.offset == 1 and last is None
            if self._archive:
                await self._archive.begin(whole=whole)
            await self._check_store(compare=whole)
            for point in kept:
                await self._check_point(point, kept=True)
            end = (await walk.deployment.log.head(self._partition)).offset
            to = end if last is None else min(end, last + 1)
            await self._advance(to)
            if hole := await walk.hole_before(to):
                await self._findings.add(hole)
            if to == end and isinstance(walk.note, Filler | Restore) and not self._in_copy:
                await self._report("unfinished_resume", end - 1, "run `sequencer resume`")
        except (LogDamaged, LogMismatch) as error:
            await self._report("unreadable_log", walk.offset, str(error))
        self._findings.report.events += walk.events
        if not self._compared:
            self._findings.report.not_compared.append(self._partition)

    async def _advance(self, to: int) -> None:
        if self._archive and (snapshot := self._archive.snapshot) and snapshot.end.offset <= to:
            await self._walk_to(snapshot.end.offset)
            await self._archive.compare_snapshot()
        await self._walk_to(to)

    async def _walk_to(self, to: int) -> None:
        async with aclosing(self._walk.advance(to)) as found:
            async for each in found:
                await self._findings.add(each)

    async def _report(self, kind: str, offset: int, message: str) -> None:
        found = finding("critical", kind, self._partition, offset, offset, message)
        await self._findings.add(found)

    async def _check_point(self, point: Checkpoint, *, kept: bool) -> bool:
        """Whether the log holds an event that was seen in it before."""
        walk, seen = self._walk, point.offset - 1
        if await walk.chain.holds(point):
            return True
        end = (await walk.deployment.log.head(self._partition)).offset
        kind, first = ("cut_tail", end) if seen >= end else ("other_history", seen)
        severity: Severity = "critical"
        whose = "the kept head" if kept else "the store"
        message = (
            f"{whose} has seen event {seen} with digest {point.digest[:12]}, which the log, "
            f"ending at {end - 1}, does not hold"
        )
        for resume in (await walk.resumes()).values():
            if kept and (point.digest in resume.superseded or resume.covers(seen, seen)):
                severity, message = "explained", resume.reason
            elif point.digest in resume.superseded:
                message = "the store is from before a resume; run `sequencer rebuild`"
        await self._findings.add(finding(severity, kind, self._partition, first, seen, message))
        return False

    async def _check_store(self, *, compare: bool) -> None:
        try:
            start = await self._store.read(self._partition, [])
            if not self._in_copy and await is_being_copied_to(
                self._walk.deployment, self._partition
            ):
                await self._report("unfinished_copy", 0, UNFINISHED_REMEDY)
            elif is_loading(start.checkpoint):
                return
            elif await self._check_point(start.checkpoint, kept=False) and compare:
                await self._advance(start.checkpoint.offset)
                await self._compare(start)
        except StoreDamaged as error:
            await self._report("unreadable_store", 0, str(error))
        except _StoreReplaced:
            pass
        for found in self._in_store.values():
            await self._findings.add(found)

    async def _compare(self, start: Snapshot) -> None:
        walk = self._walk
        if walk.broken:
            return  # Beside a damaged log, a correct store differs from the fold.
        for keys in walk.state.pages():
            await self._compare_page(start, keys, await self._store.read(self._partition, keys))
        async with aclosing(self._store.scan(self._partition)) as pages:
            async for stored in pages:
                await self._compare_page(start, list(stored.values), stored, extra=True)
        self._compared = True

    async def _compare_page(
        self, start: Snapshot, keys: list[str], stored: Snapshot, *, extra: bool = False
    ) -> None:
        walk, at = self._walk, stored.checkpoint.offset
        if is_loading(stored.checkpoint):
            raise _StoreReplaced
        await self._advance(at)
        if (
            stored.generation != start.generation
            or not walk.is_at(stored.checkpoint)
            or walk.broken
        ):
            raise _StoreReplaced
        for mismatch in mismatches(walk, keys, stored):
            if extra == (mismatch.expected is None):  # Only one of the two passes counts a key.
                self._count(mismatch, at - 1)
        walk.deployment.progress(f"comparing partition {self._partition}", 0, 0)
        await asyncio.sleep(0)

    def _count(self, mismatch: Mismatch, offset: int) -> None:
        how = "wrong" if mismatch.stored is not None else "missing"
        kind = f"{'extra' if mismatch.expected is None else how}_store_values"
        message = f"such as the key {mismatch.key!r}; run `sequencer rebuild`"
        found = self._in_store.get(kind) or finding(
            "critical", kind, self._partition, offset, offset, message, count=0
        )
        self._in_store[kind] = replace(found, last=offset, count=found.count + 1)
