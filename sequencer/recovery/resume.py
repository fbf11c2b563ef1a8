"""Goes on after damage, on the record, with every counter at or above everything known.

1. Survey the log and the store. Nothing is written.
2. Append fillers and what is known. While the log ends in these, it takes no command.
3. Append the event that acknowledges the damage.
4. Rebuild the store. Until then it is what it was, so a second run can start over.

The log is no longer the whole truth, so the plan takes the most that any witness has seen: the
intact events (`logged`), and the store with the events after its checkpoint on top (`known`). All
of that goes into the log as events, so that the log alone is enough again. Three questions decide:

- Has the store seen all that is lost (`covered`)? Only if every hole lies below its checkpoint and
  the log still holds that checkpoint. A store lags, so it never proves where a lost tail ended.
  Otherwise nobody knows how far the counters went, and the operator's margin stands in.
- Whose record or binding stands where both have one (`log_wins`)? The store's, which is newer,
  unless the log has gone on without it: along another history, or past an earlier resume. Counters
  take the maximum either way.
- Is a released document number still free (`exact`)? Only if the store has seen everything.
  Otherwise a lost event may have issued it again, so every open period gets a floor.
"""

from collections.abc import Iterable, Iterator
from contextlib import aclosing, suppress

import msgspec
from msgspec import Raw, Struct

from projections.notes import HIGHEST_FORMAT
from projections.receipts import LAST_ORIGIN
from sequencer.documents.reports.ranges import Ranges, Run
from sequencer.engine.archive.loading import Loader, is_loading
from sequencer.engine.archive.log import ArchivedLog
from sequencer.engine.archive.snapshots import Snapshots, offset_of
from sequencer.engine.chain import Chain, decode_intact
from sequencer.errors import Busy, InvalidInput, LogDamaged, LogMismatch, LogSealed
from sequencer.recovery.appender import Appender, operator_event
from sequencer.recovery.comparison import readable
from sequencer.recovery.deployment import Deployment
from sequencer.recovery.heads import parse_heads
from sequencer.recovery.rebuild import refill
from sequencer.recovery.restoring import Restorer
from sequencer.recovery.scratch import Scratch
from sequencer.recovery.unfinished import is_unfinished
from sequencer.recovery.walk import Walk
from storage_adapters.copy_marks import UNFINISHED, UNFINISHED_REMEDY, read_copy_mark, set_copy_mark
from storage_adapters.events.event import UNDECODABLE, Entry, Event, decode_event
from storage_adapters.events.notes import Filler, Restore, Resume, Seal
from storage_adapters.loggers import logger
from storage_adapters.ports import START, Checkpoint

MAX_MARGIN = 1_000_000
_MAX_RUNS = 1000
_STORE_CHANGED = "the store has changed meanwhile; stop any writer, and run the command again"


class Resumed(Struct, kw_only=True):
    """What `resume` has done in one partition, or would do."""

    partition: int
    #: The first and last PLog offset of each stretch that is given up, the margin included.
    lost: list[Run]
    #: Whether events may be lost that the store never saw.
    needs_margin: bool
    #: How many counters were raised, other values brought back, and document periods floored.
    counters: int = 0
    values: int = 0
    periods: int = 0
    #: The PLog offset of the next command.
    next_offset: int = 0


class ResumeOptions(Struct, frozen=True, kw_only=True):
    """What the operator has asked for."""

    reason: str
    margin: int | None
    heads: Iterable[str | None]
    #: The first value of each sequence that the App declares.
    firsts: dict[str, int]
    #: Whether events that were trimmed, and that the archive cannot give, count as lost.
    give_up_archive: bool
    dry_run: bool


async def resume(
    deployment: Deployment, partitions: range, options: ResumeOptions
) -> list[Resumed]:
    kept = parse_heads(deployment.log, options.heads)
    if isinstance(log := deployment.log, ArchivedLog):
        for partition in partitions:
            await _require_imported(log, partition, options)
        if options.give_up_archive:
            lenient = ArchivedLog(log.live, log.archive, lenient=True)
            for partition in () if options.dry_run else partitions:
                # If the store is lost too, a snapshot is the last witness of the lost events.
                loader, store = Loader(lenient, deployment.store, partition), deployment.store
                while await loader.load(await store.read(partition, []), read_only=False):
                    pass
            deployment = msgspec.structs.replace(deployment, log=lenient)
    reports = []
    for partition in partitions:
        with Scratch() as logged, Scratch() as known:
            run = _PartitionResume(Walk(deployment, partition, logged), known, options)
            if report := await run.resume(kept[partition]):
                reports.append(report)
    return reports


async def _require_imported(log: ArchivedLog, partition: int, options: ResumeOptions) -> None:
    """Fillers must not take the offsets of events that the archive can bring back."""
    try:
        end = await log.archive.end(partition) if log.archive else None
    except LogDamaged:
        if options.give_up_archive:
            return
        raise
    if end:
        await log.require_not_behind(partition, end.end)


class _PartitionResume:
    def __init__(self, walk: Walk, known: Scratch, options: ResumeOptions) -> None:
        self._walk, self._known, self._options = walk, known, options
        self._deployment, self._partition = walk.deployment, walk.partition
        self._margin = options.margin or 0
        self._lost = Ranges()
        self._superseded: list[str] = []
        self._damaged = False

    async def resume(self, kept: list[Checkpoint]) -> Resumed | None:
        deployment, partition, walk = self._deployment, self._partition, self._walk
        checkpoint = await deployment.checkpoint(partition)
        if is_unfinished(checkpoint):
            raise LogMismatch(UNFINISHED_REMEDY)
        head = await deployment.log.head(partition)
        await deployment.log.require_durable(partition, head)
        await self._survey(head)
        # A copy whose store was emptied too has been given up, and lacks a tail of unknown length.
        abandoned = await read_copy_mark(deployment.log, partition) == UNFINISHED
        outdated = await self._compare_points(head, checkpoint, kept)
        if not (self._lost.runs or self._superseded or self._damaged or self._margin or abandoned):
            if outdated and not self._options.dry_run:
                await refill(deployment, partition)  # An earlier run ended after step 3.
            return None
        covered = not (self._superseded or walk.fillers or abandoned) and all(
            last < checkpoint.offset for _, last in self._lost.runs
        )
        self._require_allowed(covered)
        log_wins = outdated or await self._learn(checkpoint, head)
        reach = max([head.offset, *(last + 1 for _, last in self._lost.runs)]) + self._margin
        if reach > head.offset:
            self._lost.add(head.offset, reach - 1)
        report = Resumed(partition=partition, lost=self._lost.runs, needs_margin=not covered)
        exact = covered and not (self._margin or outdated)
        events = self._events(report, reach - head.offset, log_wins=log_wins, exact=exact)
        await self._write(head, events, report)
        if abandoned and not self._options.dry_run:
            await set_copy_mark(deployment.log, partition, "")
        return report

    async def _survey(self, head: Checkpoint) -> None:
        walk = self._walk
        async for found in walk.advance(head.offset):
            if found.severity != "explained":
                self._damaged = True
                if found.sequence is None:
                    self._give_up(found.first, found.last)
        if walk.fillers:
            self._give_up(*walk.fillers)
        self._damaged = self._damaged or isinstance(walk.note, Filler | Restore)

    def _give_up(self, first: int, last: int) -> None:
        runs = self._lost.runs
        # The list must fit into an event. Intact events inside a stretch still count.
        self._lost.add(min(first, runs[-1][0]) if len(runs) >= _MAX_RUNS else first, last)

    async def _compare_points(
        self, head: Checkpoint, checkpoint: Checkpoint, kept: list[Checkpoint]
    ) -> bool:
        """Note the points that the log has lost. True if the store is from before a resume."""
        outdated = False
        for point in (checkpoint, *kept):
            if await self._walk.chain.holds(point):
                continue
            seen, resumes = point.offset - 1, (await self._walk.resumes()).values()
            if any(point.digest in each.superseded for each in resumes):
                outdated = outdated or point is checkpoint
            elif point is checkpoint or not any(each.covers(seen, seen) for each in resumes):
                self._superseded.append(point.digest)
                self._give_up(min(seen, head.offset), seen)
        return outdated

    def _require_allowed(self, covered: bool) -> None:
        label = self._walk.chain.label
        if isinstance(self._walk.note, Seal):
            raise LogSealed(f"{label} is sealed; use its copy at {self._walk.note.successor}")
        if not covered and self._options.margin is None and not self._options.dry_run:
            raise InvalidInput(
                f"{label} may have lost events that the store never saw. Give a margin "
                "(--margin N) of at least the most numbers that they could have taken from one "
                "sequence: 0 only if the store was up to date"
            )

    async def _learn(self, checkpoint: Checkpoint, head: Checkpoint) -> bool:
        """Fill `known`. True if the log has gone another way than the one that the store saw."""
        deployment, known = self._deployment, self._known
        async with aclosing(deployment.store.scan(self._partition)) as pages:
            async for page in pages:
                if is_loading(page.checkpoint) and checkpoint == START:
                    break
                if page.checkpoint != checkpoint:
                    raise Busy(_STORE_CHANGED)
                for key, data in page.values.items():
                    if _is_json(data) and (value := readable(key, data)) is not None:
                        known.put(key, value)
                known.spill_if_large(sum(map(len, page.values.values())))
        # The scan of a store that was emptied meanwhile just ends, as if it had shown everything.
        if await deployment.checkpoint(self._partition) != checkpoint:
            raise Busy(_STORE_CHANGED)
        if await _has_diverged(self._walk.chain, checkpoint):
            return True
        async with aclosing(
            deployment.log.read(self._partition, checkpoint.offset, head.offset - 1)
        ) as rest:
            async for entries in rest:
                for event in filter(None, map(self._salvage, entries)):
                    known.apply(event)
                known.spill_if_large(sum(len(entry.data) for entry in entries))
        return False

    def _salvage(self, entry: Entry) -> Event | None:
        """An altered event proves nothing, but it is safer to count its numbers as used."""
        with suppress(LogDamaged):
            return decode_intact(entry)
        with suppress(LogDamaged):
            event = decode_event(entry)
            return msgspec.structs.replace(event, records=[], key=None, origin=None, note=None)
        return None

    def _events(
        self, report: Resumed, fillers: int, *, log_wins: bool, exact: bool
    ) -> Iterator[Event]:
        reason = self._options.reason
        restorer = Restorer(self._walk.state, self._known, self._margin)
        for _ in range(fillers):
            yield operator_event(Filler())
        for event in restorer.numbers(self._options.firsts):
            report.counters += len(event.numbers)
            yield event
        for event in restorer.values(log_wins=log_wins):
            report.values += len(event.note.values) if isinstance(event.note, Restore) else 0
            yield event
        if not exact:
            for event in restorer.floors(f"resumed: {reason}", self._deployment.settings):
                report.periods += 1
                yield event
        origin = None if log_wins else self._known.get(LAST_ORIGIN)
        note = Resume(reason, self._margin, report.lost, self._superseded)
        yield operator_event(note, origin=origin)

    async def _write(self, head: Checkpoint, events: Iterator[Event], report: Resumed) -> None:
        deployment, partition, state = self._deployment, self._partition, self._walk.state
        # What a lost event of a later format has left in the store must not reach older readers.
        formats = [side.get(HIGHEST_FORMAT) or 0 for side in (state, self._known)]
        format = max(await self._walk.chain.last_format(), *formats)
        appender = Appender(deployment.log, partition, head, format)
        report.next_offset = head.offset
        for event in events:
            if not self._options.dry_run:
                await appender.link(event)
            state.apply(event)
            state.spill_if_large(_size_of(event))
            report.next_offset += 1
            deployment.progress(
                f"resuming partition {partition}", report.next_offset - head.offset, 0
            )
        if not self._options.dry_run:
            await appender.flush()
            logger.warning(
                "partition %d resumed at offset %d, giving up %s: %r",
                partition,
                report.next_offset,
                report.lost[:10],
                self._options.reason,
            )
            await refill(deployment, partition)
            await self._drop_snapshots(report)

    async def _drop_snapshots(self, report: Resumed) -> None:
        """A snapshot that reflects an event which is given up is no longer a fold of the log."""
        log = self._deployment.log
        if report.lost and isinstance(log, ArchivedLog) and log.archive:
            snapshots = Snapshots(log, log.archive, self._partition)
            for name in await snapshots.names():
                if offset_of(name) >= report.lost[0][0]:
                    await snapshots.delete(name)


def _size_of(event: Event) -> int:
    return sum(map(len, event.note.values.values())) if isinstance(event.note, Restore) else 0


def _is_json(data: bytes) -> bool:
    try:
        msgspec.json.decode(data.decode(), type=Raw)
    except UNDECODABLE:
        return False
    return True


async def _has_diverged(chain: Chain, checkpoint: Checkpoint) -> bool:
    """Whether a command other than the one that the store saw stands before its checkpoint."""
    entry = await chain.entry(checkpoint.offset - 1) if checkpoint.offset > 1 else None
    if entry and entry.digest != checkpoint.digest:
        with suppress(LogDamaged):
            return decode_intact(entry).note is None
    return False
