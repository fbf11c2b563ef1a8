"""What `verify` checks of the archive: its end, its copy of the live events, the last snapshot."""

from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing

from sequencer.engine.archive.catalog import Archive
from sequencer.engine.archive.log import ArchivedLog
from sequencer.engine.archive.snapshots import PAGE_VALUES, Found
from sequencer.errors import LogDamaged, LogMismatch, Unavailable
from sequencer.recovery.archiving.job import ArchiveOptions, Job
from sequencer.recovery.archiving.reading_back import read_back
from sequencer.recovery.archiving.snapshotting import value_pages
from sequencer.recovery.comparison import readable
from sequencer.recovery.findings import Findings, Severity, finding
from sequencer.recovery.walk import Walk
from storage_adapters.events.event import decode_event


class ArchiveCheck:
    def __init__(self, log: ArchivedLog, archive: Archive, walk: Walk, findings: Findings) -> None:
        options = ArchiveOptions(progress=walk.deployment.progress)
        self._job = Job(log, archive, walk.partition, options)
        self._walk = walk
        self._findings = findings
        #: The snapshot to compare once the walk has come to it.
        self.snapshot: Found | None = None

    async def begin(self, *, whole: bool) -> None:
        """Unless the `whole` log is verified, this checks only that the log is not behind."""
        job = self._job
        job.archive.forget(job.partition)
        try:
            if end := await job.archive.end(job.partition):
                try:
                    await job.log.require_not_behind(job.partition, end.end)
                except LogMismatch as error:
                    await self._report("critical", "behind_archive", end.last, error)
                    return
                if whole:
                    await read_back(job, end.last)
                    await self._choose_snapshot()
        except (LogDamaged, Unavailable) as error:
            await self._report("warning", "unreadable_archive", 0, error)

    async def compare_snapshot(self) -> None:
        """The walk must stand where the snapshot does."""
        found, self.snapshot = self.snapshot, None
        if found is None or self._walk.broken or not self._walk.is_at(found.end):
            return
        snapshots, offset = self._job.snapshots, found.index.offset
        try:
            if key := await self._first_difference(found):
                message = (
                    f"{snapshots.describe(found.name)} differs from the log at the key {key!r}; "
                    "delete the partition's snapshots, and run `sequencer rebuild`"
                )
                await self._report("critical", "wrong_snapshot", offset, message)
        except LogDamaged as error:
            if await snapshots.find(found.name):  # Otherwise a later run has pruned it meanwhile.
                await self._report("warning", "unreadable_snapshot", offset, f"{error}; delete it")

    async def _choose_snapshot(self) -> None:
        for name in await self._job.snapshots.names():
            try:
                self.snapshot = await self._job.snapshots.find(name)
            except LogDamaged as error:
                await self._report("warning", "unreadable_snapshot", 0, f"{error}; delete it")
            if self.snapshot:
                return

    async def _first_difference(self, found: Found) -> str | None:
        entry = await self._job.chain.entry(found.index.offset)
        expected = self._expected(decode_event(entry).time_ms if entry else 0)
        async with aclosing(self._stored(found)) as stored:
            async for key, data, expires_ms in stored:
                due_key, due_data, due_ms = next(expected, (key, None, None))
                if (key, expires_ms) != (due_key, due_ms):
                    return min(key, due_key)
                if data != due_data and (
                    due_data is None or readable(key, data) != readable(key, due_data)
                ):
                    return key
        return next((key for key, _, _ in expected), None)

    def _expected(self, time_ms: int) -> Iterator[tuple[str, bytes, int | None]]:
        for page in value_pages(self._walk.state, time_ms, PAGE_VALUES):
            for key, data in page.values.items():
                yield key, data, page.expiries_ms.get(key)

    async def _stored(self, found: Found) -> AsyncGenerator[tuple[str, bytes, int | None], None]:
        for number in range(len(found.index.pages)):
            page = await self._job.snapshots.page(found, number)
            for key, data in page.values.items():
                yield key, data, page.expiries_ms.get(key)

    async def _report(self, severity: Severity, kind: str, offset: int, message: object) -> None:
        found = finding(severity, kind, self._job.partition, offset, offset, str(message))
        await self._findings.add(found)
