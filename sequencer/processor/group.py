"""Runs the commands that wait, one after another, into events for one append."""

import asyncio
from collections.abc import Sequence
from copy import copy

import msgspec
from msgspec import Raw

from projections import fold
from projections.numbers import NUMBERS, WLOG_OFFSET
from projections.receipts import LAST_ORIGIN, RECEIPTS, KeptReceipt
from projections.records import RECORDS
from projections.wlog import WLOG
from sequencer.engine.state import State
from sequencer.errors import (
    AlreadyHandled,
    DeadlinePassed,
    IdempotencyConflict,
    InvalidInput,
    TrustViolation,
    WLogConflict,
)
from sequencer.processor.command import Answer, Command
from sequencer.processor.draft import Draft
from sequencer.processor.environment import Environment
from sequencer.processor.fingerprints import fingerprints
from sequencer.processor.operations import Operation
from sequencer.processor.overlay import Overlay
from sequencer.processor.queue import QueuedCommand
from storage_adapters.events.document_changes import NULL
from storage_adapters.events.event import (
    MAX_EVENT_BYTES,
    Entry,
    Event,
    IdempotencyKey,
    encode_event,
)
from storage_adapters.loggers import logger
from storage_adapters.ports import MAX_APPEND_BYTES

MAX_COMMANDS = 256
# A group takes no further command after this, so that slow handlers do not hold up early answers.
_MAX_SECONDS = 0.05
# A receipt outlasts its command's deadline, so that a writer whose clock lags still finds it.
_KEPT_PAST_DEADLINE_MS = 300_000

_encode = msgspec.json.Encoder().encode


class Group:
    """The commands of one append. The state takes in their changes only once those are durable."""

    def __init__(self, state: State, environment: Environment, writer: str, format: int) -> None:
        """`format` is that of the log's last event."""
        self.environment = environment
        self.time_ms = int(environment.clock() * 1000)
        self.after = state.head
        self.overlay = Overlay(state)
        self._state = state
        self._writer = writer
        self._format_before = format
        self._wlogs_to_check: set[str] = set()
        self._reset()

    def _reset(self) -> None:
        self.entries: list[Entry] = []
        self.outcomes: list[tuple[QueuedCommand, Answer | Exception]] = []
        #: The commands that made the entries.
        self.writers: list[QueuedCommand] = []
        #: The commands that got the receipt of an event from before this group.
        self.repeats: list[QueuedCommand] = []
        #: The format of the last entry.
        self.format = self._format_before
        self.size_bytes = 0
        self.numbers_issued = 0

    async def run(self, commands: Sequence[QueuedCommand]) -> None:
        """Run the commands in order, until the group's limit of size or time is reached."""
        counters = _counter_keys(commands)
        await self.overlay.load([*counters.values(), *_needs(commands)])
        self._wlogs_to_check = set(_wlogs_to_check(self._state, self.environment, counters))
        while True:
            await self._run_in_order(commands)
            if await self.overlay.confirm_absent():
                return
            self._reset()  # A key that was taken as absent exists. The next run sees its value.

    def refuse_all_but_repeats(self, error: Exception) -> None:
        """Call if the log takes no more events. Receipts still hold, but other answers may not."""
        self.entries, self.writers = [], []
        self.outcomes = [
            (queued, outcome if queued in self.repeats else copy(error))
            for queued, outcome in self.outcomes
        ]

    async def _run_in_order(self, commands: Sequence[QueuedCommand]) -> None:
        clock = asyncio.get_running_loop().time
        enough = clock() + _MAX_SECONDS
        for queued in commands:
            if queued.future.done():
                continue
            try:
                self.outcomes.append((queued, await self._run_one(queued)))
            except Exception as error:
                self.outcomes.append((queued, error))
            if self.overlay.fault:
                raise self.overlay.fault
            if self.size_bytes > MAX_APPEND_BYTES - MAX_EVENT_BYTES or clock() > enough:
                return

    async def _run_one(self, queued: QueuedCommand) -> Answer:
        command, operation = queued.command, queued.operation
        repeatable = (command.key is not None or command.origin) and not operation.query
        if repeatable and (answer := self._earlier_answer(command, operation)):
            if answer.offsets[0] < self.after.offset:
                self.repeats.append(queued)
            return answer
        if command.deadline_ms is not None and self.time_ms > command.deadline_ms:
            raise DeadlinePassed(
                f"the command came {self.time_ms - command.deadline_ms:,} ms after its "
                "`deadline_ms` (milliseconds since 1970), and was not run now"
            )
        offset = self.after.offset + len(self.entries)
        draft = Draft(self.overlay, self.environment, command.workspace, offset, self.time_ms)
        expected = command.expected_wlog_offset
        if expected is not None and expected != draft.wlog_offset - 1:
            raise WLogConflict(
                f"the last WLog offset of workspace {command.workspace!r} is "
                f"{draft.wlog_offset - 1}, not {expected}; read it again, and decide anew"
            )
        try:
            result = _encode(await operation.run(draft))
        finally:
            draft.open = False
        if operation.query or (
            operation.logs_changes_alone
            and not (draft.documents or repeatable or command.wants_receipt)
        ):
            return Answer(result)
        event = self._event(command, operation, draft, result)
        if operation.logs_changes_alone:
            event.payload = NULL
            event.result = event.result if event.key else NULL
        self._stage(event)
        self.writers.append(queued)
        return Answer(result, (event.offset, event.wlog_offset), fresh=True)

    def _earlier_answer(self, command: Command, operation: Operation) -> Answer | None:
        # A key with a deadline is made for one call, so it hardly ever has a receipt. It is taken
        # as absent, and `confirm_absent` checks that in one read for the whole group.
        look = self.overlay.get if command.deadline_ms is None else self.overlay.expect_absent
        kept: KeptReceipt | None = look(RECEIPTS.key(command.workspace, command.key))
        if kept and kept.expires_ms > self.time_ms:
            if kept.fingerprint not in fingerprints(command, operation):
                raise IdempotencyConflict(
                    f"the idempotency key {command.key!r} was used for a command with other "
                    f"content (PLog offset {kept.plog_offset}); use a new key for a new command"
                )
            return Answer(bytes(kept.result), (kept.plog_offset, kept.wlog_offset))
        origin, last = command.origin, self.overlay.get(LAST_ORIGIN)
        # The time tells an old command from a new one in a commands topic that was made anew.
        if origin and last and origin.position <= last.position and origin.time_ms <= last.time_ms:
            raise AlreadyHandled(
                f"the command {command.key!r} was delivered before: it failed then, or its receipt "
                "has expired. It was not run again"
            )
        return None

    def _event(self, command: Command, operation: Operation, draft: Draft, result: bytes) -> Event:
        settings = self.environment.settings
        key = None
        if command.key is not None:
            expires_ms = self.time_ms + int(settings.idempotency_window_seconds * 1000)
            if command.deadline_ms is not None:
                expires_ms = command.deadline_ms + _KEPT_PAST_DEADLINE_MS
            key = IdempotencyKey(command.key, next(fingerprints(command, operation)), expires_ms)
        return Event(
            format=self.format,
            offset=draft.plog_offset,
            previous=self.entries[-1].digest if self.entries else self.after.digest,
            writer=self._writer,
            time_ms=self.time_ms,
            workspace=command.workspace,
            wlog_offset=draft.wlog_offset,
            command=command.name,
            numbers=draft.numbers,
            jumps=draft.jumps,
            records=list(draft.records.values()),
            documents=draft.documents,
            payload=Raw(command.payload) if command.log_payload else NULL,
            result=Raw(result),
            key=key,
            actor=command.actor,
            trace_id=command.trace_id,
            origin=command.origin,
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
        fold.apply(event, self.overlay.before, self.overlay.changes)
        self.entries.append(entry)
        self.format = event.format
        self.size_bytes += len(entry.data)
        self.numbers_issued += event.count_numbers()

    def _require_new(self, event: Event) -> None:
        workspace = event.workspace
        if (
            workspace in self._wlogs_to_check
            and self.overlay.expect_absent(WLOG.key(workspace, event.wlog_offset)) is not None
        ):
            raise self._violation(f"WLog entry {event.wlog_offset}", workspace)
        if event.records and self.environment.settings.trust_level < 1:
            for record in event.records:
                if (
                    record.new
                    and self.overlay.expect_absent(RECORDS.key(workspace, record.id)) is not None
                ):
                    raise self._violation(f"record {record.id}", workspace)

    def _violation(self, what: str, workspace: str) -> TrustViolation:
        message = (
            f"{what} of workspace {workspace!r} exists already, and trust level "
            f"{self.environment.settings.trust_level} does not overwrite it. If no command "
            "made it, run `sequencer verify`"
        )
        logger.error(message)
        return TrustViolation(message)


async def read_ahead(
    state: State, environment: Environment, commands: Sequence[QueuedCommand]
) -> None:
    """Bring what a group will read into the cache, so that nobody's turn has to wait for it."""
    counters = _counter_keys(commands)
    values = await state.read([*counters.values(), *_needs(commands)], keep_absent=True)
    entries = [
        WLOG.key(workspace, (values[counters[workspace]] or {}).get(WLOG_OFFSET, 0) + 1)
        for workspace in _wlogs_to_check(state, environment, counters)
    ]
    await state.read(entries, keep_absent=True)


def _counter_keys(commands: Sequence[QueuedCommand]) -> dict[str, str]:
    workspaces = {queued.command.workspace: None for queued in commands}
    return {workspace: NUMBERS.key(workspace) for workspace in workspaces}


def _needs(commands: Sequence[QueuedCommand]) -> list[str]:
    keys: list[str] = []
    for queued in commands:
        command = queued.command
        keys += queued.operation.needs(command.workspace)
        if command.key is not None and command.deadline_ms is None:
            keys.append(RECEIPTS.key(command.workspace, command.key))
        if command.origin:
            keys.append(LAST_ORIGIN)
    return keys


def _wlogs_to_check(state: State, environment: Environment, counters: dict[str, str]) -> list[str]:
    """The workspaces whose next WLog entry might exist already.

    WLog offsets have no holes, so a counter that the unflushed events have raised is past them all.
    """
    if environment.settings.trust_level == 2 or not environment.settings.wlog_index:
        return []
    return [workspace for workspace, key in counters.items() if key not in state.unflushed]
