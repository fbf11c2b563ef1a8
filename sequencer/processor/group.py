"""Runs the commands that wait, one after another, into events for one append."""

import asyncio
import logging
from collections.abc import Iterable, Sequence
from itertools import filterfalse
from typing import Any

import msgspec
from msgspec import Raw, Struct

from projections import fold
from projections.layout import Values
from projections.numbers import NUMBERS
from projections.receipts import LAST_ORIGIN, RECEIPTS, KeptReceipt
from projections.records import RECORDS
from projections.wlog import WLOG
from sequencer.engine.state import State
from sequencer.errors import AlreadyHandled, IdempotencyConflict, TrustViolation
from sequencer.processor.call import Answer, Call, Request
from sequencer.processor.draft import Draft
from sequencer.processor.rules import Rules
from storage_adapters.document_changes import NULL, Issue, Reserve
from storage_adapters.errors import InvalidInput, Unavailable
from storage_adapters.event import (
    EVENT_FORMAT,
    MAX_EVENT_BYTES,
    Entry,
    Event,
    IdempotencyKey,
    encode_event,
)
from storage_adapters.ports import MAX_APPEND_BYTES

MAX_COMMANDS = 256
# A group takes no further command after this, so that slow handlers do not hold up early answers.
_MAX_SECONDS = 0.05

_encode = msgspec.json.Encoder().encode

logger = logging.getLogger("sequencer")


class Job(Struct, eq=False):
    """A command in a partition's queue."""

    call: Call
    request: Request
    future: asyncio.Future[Answer]
    deadline: float
    #: Whether its event is in an append that has not ended yet.
    sent: bool = False


class Group:
    """Its changes lie on top of the state, which takes them in only once they are durable."""

    def __init__(self, state: State, rules: Rules, writer: str) -> None:
        self.rules = rules
        self.time_ms = int(rules.clock() * 1000)
        self.after = state.head
        self._state = state
        self._writer = writer
        self._before: Values = {}
        # Kept here as well as raised, since a handler may swallow it.
        self._fault: Exception | None = None
        self._clock = asyncio.get_running_loop().time
        #: When each of the reads that are running began.
        self._reads_began: list[float] = []
        self._reset()

    def _reset(self) -> None:
        self.changes: Values = {}
        self.entries: list[Entry] = []
        self.outcomes: list[tuple[Job, Answer | Exception]] = []
        #: The jobs that made the entries.
        self.writers: list[Job] = []
        self.size_bytes = 0
        self.numbers_issued = 0
        self._new_keys: list[str] = []

    @property
    def next_offset(self) -> int:
        return self.after.offset + len(self.entries)

    def get(self, key: str) -> Any:
        """A value that was loaded or changed, or else None."""
        return self.changes[key] if key in self.changes else self._before.get(key)

    def knows(self, key: str) -> bool:
        return key in self.changes or key in self._before

    def expect_absent(self, key: str) -> Any:
        """Like `get`, but an unknown key is checked later, in one read after the last command."""
        if key in self.changes:
            return self.changes[key]
        if key in self._before:
            return self._before[key]
        self._new_keys.append(key)
        return None

    async def load(self, keys: Iterable[str]) -> None:
        if missing := dict.fromkeys(filterfalse(self._before.__contains__, keys)):
            self._reads_began.append(began := self._clock())
            try:
                self._before.update(await self._state.read(missing))
            except Exception as error:
                self._fault = error
                raise
            finally:
                self._reads_began.remove(began)

    async def run(self, jobs: Sequence[Job]) -> None:
        """Run a first part of the jobs, as long as the limits allow."""
        await self.load(self._needs(jobs))
        while True:
            await self._run_in_order(jobs)
            await self.load(self._new_keys)
            if all(self._before[key] is None for key in self._new_keys):
                return
            self._reset()  # The command that clashes will see so this time.

    def blame_store(self, limit_seconds: float) -> None:
        """Call when a handler runs out of time: that is not its fault if one read took most of it.

        The group then runs again, which a handler that merely reads too much must not cause.
        """
        if self._reads_began and self._clock() - self._reads_began[0] > limit_seconds / 2:
            self._fault = Unavailable(f"the store at {self._state.store.address} is too slow")

    def _needs(self, jobs: Sequence[Job]) -> list[str]:
        keys = [NUMBERS.key(workspace) for workspace in {job.call.workspace: 0 for job in jobs}]
        for job in jobs:
            call = job.call
            keys += job.request.needs(call.workspace)
            if call.key is not None:
                keys.append(RECEIPTS.key(call.workspace, call.key))
            if call.origin:
                keys.append(LAST_ORIGIN)
        return keys

    async def _run_in_order(self, jobs: Sequence[Job]) -> None:
        clock = self._clock
        enough = clock() + _MAX_SECONDS
        for job in jobs:
            if job.future.done():
                continue
            try:
                self.outcomes.append((job, await self._run_one(job)))
            except Exception as error:
                self.outcomes.append((job, error))
            if self._fault:
                raise self._fault
            if self.size_bytes > MAX_APPEND_BYTES - MAX_EVENT_BYTES or clock() > enough:
                return

    async def _run_one(self, job: Job) -> Answer:
        call, request = job.call, job.request
        repeatable = (call.key is not None or call.origin) and not request.query
        if repeatable and (answer := self._earlier_answer(call)):
            return answer
        draft = Draft(self, call.workspace)
        try:
            result = _encode(await request.run(draft))
        finally:
            draft.open = False
        if request.query or (
            request.logs_changes_alone and not (draft.documents or repeatable or call.wants_receipt)
        ):
            return Answer(result)
        event = self._event(call, draft, result)
        if request.logs_changes_alone:
            event.payload = NULL
            event.result = event.result if event.key else NULL
        self._stage(event)
        self.writers.append(job)
        return Answer(result, (event.offset, event.wlog_offset))

    def _earlier_answer(self, call: Call) -> Answer | None:
        kept: KeptReceipt | None = self.get(RECEIPTS.key(call.workspace, call.key))
        if kept and kept.expires_ms > self.time_ms:
            if kept.fingerprint != call.fingerprint():
                raise IdempotencyConflict(
                    f"the idempotency key {call.key!r} was used for a command with other content "
                    f"(PLog offset {kept.plog_offset}); use a new key for a new command"
                )
            return Answer(bytes(kept.result), (kept.plog_offset, kept.wlog_offset))
        origin, last = call.origin, self.get(LAST_ORIGIN)
        # The time tells an old command from a new one in a commands topic that was made anew.
        if origin and last and origin.position <= last.position and origin.time_ms <= last.time_ms:
            raise AlreadyHandled(
                f"the command {call.key!r} was delivered before: it failed then, or its receipt "
                "has expired. It was not run again"
            )
        return None

    def _event(self, call: Call, draft: Draft, result: bytes) -> Event:
        settings = self.rules.settings
        key = None
        if call.key is not None:
            expires_ms = self.time_ms + int(settings.idempotency_window_seconds * 1000)
            key = IdempotencyKey(call.key, call.fingerprint(), expires_ms)
        return Event(
            format=EVENT_FORMAT,
            offset=draft.plog_offset,
            previous=self.entries[-1].digest if self.entries else self.after.digest,
            writer=self._writer,
            time_ms=self.time_ms,
            workspace=call.workspace,
            wlog_offset=draft.wlog_offset,
            command=call.command,
            numbers=draft.numbers,
            jumps=draft.jumps,
            records=list(draft.records.values()),
            documents=draft.documents,
            payload=Raw(call.payload),
            result=Raw(result),
            key=key,
            actor=call.actor,
            trace_id=call.trace_id,
            origin=call.origin,
            wlog_index=settings.wlog_index,
        )

    def _stage(self, event: Event) -> None:
        entry = encode_event(event)
        if len(entry.data) > MAX_EVENT_BYTES:
            raise InvalidInput(
                f"the command's event takes {len(entry.data):,} bytes; the limit is "
                f"{MAX_EVENT_BYTES:,} for payload, result and records together"
            )
        self._require_new(event)
        fold.apply(event, self._before, self.changes)
        self.entries.append(entry)
        self.size_bytes += len(entry.data)
        for first, last in event.numbers.values():
            self.numbers_issued += last - first + 1
        for change in event.documents:
            self.numbers_issued += isinstance(change, (Issue, Reserve))

    def _require_new(self, event: Event) -> None:
        trust_level, workspace = self.rules.settings.trust_level, event.workspace
        indexed = trust_level < 2 and event.wlog_index
        if indexed and self.expect_absent(WLOG.key(workspace, event.wlog_offset)) is not None:
            raise self._violation(f"WLog entry {event.wlog_offset}", workspace)
        if trust_level < 1:
            for record in event.records:
                if record.new and self.expect_absent(RECORDS.key(workspace, record.id)) is not None:
                    raise self._violation(f"record {record.id}", workspace)

    def _violation(self, what: str, workspace: str) -> TrustViolation:
        message = (
            f"{what} of workspace {workspace!r} exists already, and trust level "
            f"{self.rules.settings.trust_level} does not overwrite it. If no command made it, "
            "run `sequencer verify`"
        )
        logger.error(message)
        return TrustViolation(message)
