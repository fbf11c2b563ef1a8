"""Goes through a partition's log once, past any damage, and folds it into a scratch state."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from sequencer.engine.chain import Chain
from sequencer.errors import LogDamaged, LogMismatch
from sequencer.recovery.deployment import Deployment
from sequencer.recovery.findings import Finding, finding
from sequencer.recovery.number_checks import number_faults
from sequencer.recovery.scratch import Scratch
from storage_adapters.events.event import Event
from storage_adapters.events.notes import Filler, Note, Resume
from storage_adapters.ports import Checkpoint


class Walk:
    def __init__(
        self, deployment: Deployment, partition: int, state: Scratch, first: int = 1
    ) -> None:
        self.deployment = deployment
        self.partition = partition
        self.state = state
        self.chain = Chain(deployment.log, partition)
        self.events = 0
        #: The latest time of any event read, and the note of the last one.
        self.time_ms = 0
        self.note: Note | None = None
        #: Whether the chain has a flaw that no resume has acknowledged.
        self.broken = False
        #: The fillers of a resume that has not ended.
        self.fillers: tuple[int, int] | None = None
        self._first = first
        self._at = Checkpoint(first)
        #: Whether the event before `_at` was read and is intact, so that the next must link to it.
        self._linked = first == 1
        self._end = 0
        self._resumes: dict[int, Resume] | None = None

    @property
    def offset(self) -> int:
        """The next offset to read."""
        return self._at.offset

    def is_at(self, checkpoint: Checkpoint) -> bool:
        """Whether the walk stands at the checkpoint, and not at its offset in another history."""
        return self._at.is_same_event(checkpoint)

    async def resumes(self) -> dict[int, Resume]:
        """The resumes by offset. Finding them reads the log, so that waits for the first call."""
        if self._resumes is None:
            self._resumes = {}
            with suppress(LogDamaged, LogMismatch):  # The walk reports that error itself.
                self._resumes = await self.chain.resumes(self._first)
        return self._resumes

    async def advance(self, to: int) -> AsyncGenerator[Finding, None]:
        """Fold the events before offset `to`, and yield what is wrong with them."""
        if to <= self.offset:
            return
        if to > self._end:
            self._end = (await self.deployment.log.head(self.partition)).offset
        pages = self.chain.read(self._at, strict=False, linked=self._linked, last=to - 1)
        async with aclosing(pages):
            async for page in pages:
                for flaw in page.flaws:
                    yield await self._flaw(flaw.kind, flaw.first, flaw.last, flaw.message)
                for found in await self._fold(page.events):
                    yield found
                self._at, self._linked = page.end, page.ends_intact()
                self.events += len(page.entries)
                self.state.spill_if_large(sum(len(entry.data) for entry in page.entries))
                task = f"reading partition {self.partition}"
                self.deployment.progress(task, self.offset - 1, self._end - 1)
                await asyncio.sleep(0)

    async def hole_before(self, to: int) -> Finding | None:
        """Call after `advance(to)`: a range can end in a hole, which no later event then shows."""
        last = min(to, self._end) - 1
        if last < self.offset:
            return None
        message = f"events {self.offset} to {last} are missing"
        return await self._flaw("missing_events", self.offset, last, message)

    async def _flaw(self, kind: str, first: int, last: int, message: str) -> Finding:
        for resume in (await self.resumes()).values():
            if resume.covers(first, last):
                return finding("explained", kind, self.partition, first, last, resume.reason)
        self.broken = True
        return finding("critical", kind, self.partition, first, last, message)

    async def _fold(self, events: list[Event]) -> list[Finding]:
        found = []
        state, whole = self.state, self._first == 1
        for event in events:
            for fault in number_faults(event, state, whole=whole):
                explained = event.offset < max(await self.resumes(), default=0)
                found.append(
                    finding(
                        "explained" if explained else fault.severity,
                        fault.kind,
                        self.partition,
                        fault.first,
                        fault.last,
                        f"event {event.offset} {fault.message}",
                        workspace=event.workspace,
                        sequence=fault.sequence,
                    )
                )
            state.apply(event)
            if event.note:
                found += self._track_resume(event)
        if events:
            self.time_ms = max(self.time_ms, *(event.time_ms for event in events))
            self.note = events[-1].note
        return found

    def _track_resume(self, event: Event) -> list[Finding]:
        note, offset = event.note, event.offset
        if isinstance(note, Filler):
            self.fillers = (self.fillers[0] if self.fillers else offset, offset)
        elif isinstance(note, Resume):
            first, last = self.fillers or (offset, offset)
            self.fillers = None
            return [finding("explained", "resumed", self.partition, first, last, note.reason)]
        return []
