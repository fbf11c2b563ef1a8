"""Reads the events that the live log lacks from the archive, or says why that cannot be done.

An event that a trim has removed is never passed over as lost: readers would report a hole, and a
resume would give it up. So it is an error that names the archive, until an operator has said that
the archive itself is lost.
"""

from collections import defaultdict
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from sequencer.engine.archive.catalog import Archive
from sequencer.engine.archive.live import Gap, first_entry, read_live
from sequencer.errors import LogDamaged, LogMismatch
from storage_adapters.events.event import TRIMMED_FORMAT, Entry, digest_of, format_of, note_of
from storage_adapters.events.notes import Resume, Trim
from storage_adapters.ports import PLog

_REMEDY = "Put them back there; if they are lost for good, see `sequencer resume --give-up-archive`"


class GapReader:
    def __init__(self, live: PLog, archive: Archive | None) -> None:
        self._live = live
        self._archive = archive
        #: The partitions whose archive was seen to be this log's.
        self._matched: set[int] = set()
        self._resumes: defaultdict[int, list[Resume]] = defaultdict(list)

    async def read(
        self, partition: int, first: int, last: int | None, position: int | None, *, lenient: bool
    ) -> AsyncGenerator[list[Entry], None]:
        """`PLog.read` over both. If `lenient`, what neither can give is left out."""
        while last is None or first <= last:
            try:
                pages = read_live(self._live, partition, first, last, position=position)
                async with aclosing(pages):
                    async for page in pages:
                        yield page
                return
            except Gap as found:
                gap = found
            async with aclosing(self._fill(partition, gap, lenient)) as pages:
                async for page in pages:
                    yield page
            first, position = gap.last + 1, None

    async def _fill(
        self, partition: int, gap: Gap, lenient: bool
    ) -> AsyncGenerator[list[Entry], None]:
        archive, first = self._archive, gap.first
        if archive:
            await self._require_same_log(archive, partition, gap)
            if not (lenient or partition in self._matched):
                await self._require_reach(archive, partition)
        while first <= gap.last:
            segment, fault = None, ""
            try:
                segment = await archive.holding(partition, first) if archive else None
            except LogDamaged as error:
                fault = str(error)
            if segment:
                for page in segment.pages(first, gap.last):
                    yield page
                first = segment.header.last + 1
                continue
            following = await archive.first_from(partition, first + 1) if archive else None
            if archive and following and not fault:
                # An archive grows without holes, unless a run has just filled this one.
                if await archive.holding(partition, first):
                    continue
                fault = f"{archive.label} lacks them, although it has later ones"
            last = min(gap.last, following - 1) if following else gap.last
            if not lenient:
                await self._require_dispensable(partition, Gap(first, last, gap.cause), fault)
            first = last + 1

    async def _require_same_log(self, archive: Archive, partition: int, gap: Gap) -> None:
        """A trim keeps the last archived event in the log, so one event is in both."""
        if partition in self._matched:
            return
        entry = archived = None
        with suppress(LogDamaged, LogMismatch):  # Reading reports these where they matter.
            start = max(gap.last + 1, await self._live.start(partition))
            entry = await first_entry(self._live, partition, start)
            if entry and (segment := await archive.holding(partition, entry.offset)):
                archived = segment.digest_at(entry.offset)
        if entry and archived:
            if archived != entry.digest:
                archive.forget(partition)
                raise LogMismatch(
                    f"{archive.label} has another event {entry.offset} in partition {partition} "
                    f"than the log at {self._live.address}, so it is another log's; check the URLs"
                )
            self._matched.add(partition)

    async def _require_reach(self, archive: Archive, partition: int) -> None:
        """An archive that ends before the log starts may be another log's, so none of it counts."""
        start, end = await self._live.start(partition), None
        with suppress(LogDamaged):  # Reading reports it where it matters.
            end = await archive.end(partition)
        if end and end.last + 1 < start:
            await self._require_dispensable(partition, Gap(end.last + 1, start - 1), "")

    async def _require_dispensable(self, partition: int, gap: Gap, fault: str) -> None:
        """Return if the gap is plain damage to the log, or a resume has given it up."""
        resumes = self._resumes[partition]
        if any(each.covers(gap.first, gap.last) for each in resumes):
            return
        if fault or gap.cause or await self._may_be_trimmed(partition, gap):
            pages = self.read(partition, gap.last + 1, None, None, lenient=True)
            async with aclosing(pages):
                async for page in pages:
                    for note in filter(None, map(note_of, page)):
                        if isinstance(note, Resume) and note.covers(gap.first, gap.last):
                            resumes.append(note)
                            return
                        if isinstance(note, Trim) and note.last >= gap.first:
                            fault = fault or self._describe_absence(note)
        if fault:
            remedy = _REMEDY if self._archive else "Give every process that setting"
            raise LogDamaged(
                f"events {gap.first} to {gap.last} of partition {partition} are needed from the "
                f"archive, but {fault}. {remedy}"
            )
        if gap.cause:
            raise gap.cause

    async def _may_be_trimmed(self, partition: int, gap: Gap) -> bool:
        """This spares a search for notes in a log that was never trimmed."""
        if gap.first >= await self._live.start(partition):
            return False
        head = await self._live.head(partition)
        last = await first_entry(self._live, partition, head.offset - 1)
        if last is None or digest_of(last.data) != last.digest:
            return True
        return format_of(last) >= TRIMMED_FORMAT

    def _describe_absence(self, note: Trim) -> str:
        if self._archive is None:
            return f"the setting `archive` is not given, and they were moved to {note.archive}"
        if note.archive == self._archive.place.address:
            return f"{self._archive.label} no longer has them (is its volume mounted?)"
        return f"{self._archive.label} lacks them, and they were moved to {note.archive}"
