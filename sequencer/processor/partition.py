"""The one task that serves a partition: catch up, run a group, append it, answer."""

import asyncio
import logging
from contextlib import suppress
from contextvars import Context

from sequencer.engine.actualizer import Actualizer
from sequencer.engine.chain import Chain
from sequencer.engine.flusher import Flusher
from sequencer.engine.state import Behind, Stale, State
from sequencer.errors import (
    Busy,
    Closed,
    LogDamaged,
    LogMismatch,
    OutcomeUnknown,
    SequencerError,
    StorageError,
    Unavailable,
)
from sequencer.metrics import PartitionMetrics
from sequencer.processor.command import Answer, Command
from sequencer.processor.environment import Environment
from sequencer.processor.group import MAX_COMMANDS, Group, read_ahead
from sequencer.processor.operations import Operation
from sequencer.processor.queue import Queue, QueuedCommand
from sequencer.tasks import CLOSE_SECONDS, stop
from storage_adapters.events.event import Entry
from storage_adapters.loggers import logger
from storage_adapters.ports import Checkpoint, PLog, Store

# For this long after meeting another writer, a partition takes turns with it.
_CONTENDED_SECONDS = 1.0
_FIRST_RETRY_SECONDS = 0.01


class Partition:
    def __init__(self, number: int, log: PLog, store: Store, environment: Environment) -> None:
        self.number = number
        self._log = log
        self._environment = environment
        self._settings = environment.settings
        self._loop = asyncio.get_running_loop()
        #: What the serving task waits for while it rests.
        self._work: asyncio.Future[None] | None = None
        self._idle = asyncio.Event()
        self._state = State(
            log,
            store,
            number,
            environment.settings,
            self._on_change,
            read_only=environment.read_only,
        )
        self._chain = Chain(log, number)
        self._actualizer = Actualizer(self._state, self._chain)
        self._flusher = Flusher(self._state)
        self._queue = Queue(environment.settings, self._refuse_as_busy, self._describe_obstacle)
        self._metrics = PartitionMetrics(environment.settings.name, number)
        self._writer = ""
        self._contended_until = 0.0
        #: The error that the last attempt met, until one succeeds.
        self._obstacle: Exception | None = None
        self._retry_seconds = _FIRST_RETRY_SECONDS
        self._replaying_to: int | None = None
        self._task = asyncio.create_task(self._serve(), name="sequencer-serve", context=Context())

    def submit(self, command: Command, operation: Operation) -> asyncio.Future[Answer]:
        """Commands take effect in the order of their submission."""
        future = self._queue.add(command, operation)
        self._wake()
        return future

    async def flush(self) -> bool:
        """Bring the store up to the head. False if the store has lost data and needs a replay."""
        with suppress(Stale):
            await self._state.flush()
            await self._state.look_at_store()
        return not self._state.stale

    async def close(self) -> None:
        """Give the commands that wait a moment to finish, refuse the rest, and flush."""
        if self._queue:
            self._idle.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(CLOSE_SECONDS):
                    await self._idle.wait()
        await stop(self._task)
        self._queue.fail_all(Closed("the connection was closed first"))
        await self._flusher.close()

    async def _serve(self) -> None:
        state = self._state
        while True:
            try:
                if state.stale:
                    await self._actualize()
                elif not self._queue or (state.full and not state.behind):
                    await self._rest()
                elif state.behind:
                    await self._catch_up()
                else:
                    await self._serve_group()
                    if self._queue:
                        await asyncio.sleep(0)  # A quick log may never yield to other tasks.
            except Behind:
                self._note_rival()
            except Stale:
                self._note_rival()
                state.invalidate()
            except (Unavailable, OutcomeUnknown) as error:
                await self._back_off(error)
            except Exception as error:
                await self._halt(error)

    async def _rest(self) -> None:
        if not self._queue:
            self._idle.set()
        self._work = self._loop.create_future()
        await self._work

    def _wake(self) -> None:
        work, self._work = self._work, None
        if work and not work.done():
            work.set_result(None)

    async def _actualize(self) -> None:
        self._replaying_to = (await self._log.head(self.number)).offset
        try:
            await self._actualizer.actualize()
        finally:
            self._replaying_to = None
        self._writer = f"{self._environment.random.getrandbits(64):016x}"
        self._metrics.actualizations.inc()
        self._note_success()

    async def _serve_group(self) -> None:
        commands = self._queue.front(MAX_COMMANDS)
        if self._loop.time() >= self._contended_until:
            await self._run_group(commands, caught_up=False)
        elif all(queued.operation.query for queued in commands):
            await self._catch_up()
            await self._run_group(commands, caught_up=True)
        else:
            with suppress(Behind):
                await read_ahead(self._state, self._environment, commands)
            first = max(1, self._state.head.offset - 1)
            asked = self._loop.time()
            async with self._log.turn(self.number, first, self._replay) as tail:
                if self._environment.on_turn_wait:
                    self._environment.on_turn_wait(asked, self._loop.time())
                before_the_tail = commands[-1]
                commands = self._queue.front(MAX_COMMANDS)
                await self._replay(tail)
                caught_up = tail is None or before_the_tail in commands[-1:]
                await self._run_group(commands, caught_up=caught_up)

    async def _run_group(self, commands: list[QueuedCommand], *, caught_up: bool) -> None:
        """`caught_up`: the log was read to its end after these commands came in."""
        # 1. Run the commands. A crash here leaves no trace.
        group = Group(self._state, self._environment, self._writer, self._chain.format)
        await group.run(commands)
        if any(queued.future.done() and not queued.future.cancelled() for queued in group.writers):
            return  # A caller who was told `Busy` must use no number, so the others run again.
        if not group.entries or self._chain.refusal():
            # No append will prove that these answers are current and durable, so ask the log.
            # The group catches up only once, or a busy writer would starve every reader.
            if not caught_up and await self._catch_up():
                return
            await self._require_durable(group)
            if refusal := self._chain.refusal():
                group.refuse_all_but_repeats(refusal)
        # 2. Append. After a crash the events are in the log or not, and nobody has been told.
        elif head := await self._append(group):
            # 3. Commit to memory. After a crash, replay does the same.
            self._state.commit(group.overlay.changes, head, group.entries, group.time_ms)
            self._state.mark_durable(head)
            self._queue.settle()
            self._chain.format = group.format
            self._metrics.group_size.observe(len(group.entries))
            self._metrics.numbers.inc(group.numbers_issued)
        else:
            self._metrics.conflicts.inc()
            self._note_rival()
            return
        # 4. Answer. The flusher follows in its own time.
        self._answer(group)
        self._note_success()

    async def _require_durable(self, group: Group) -> None:
        if group.after.offset <= self._state.durable.offset:
            return
        self._queue.doubt(group.repeats)
        try:
            await self._state.require_durable(group.after)
        except LogMismatch:
            raise Stale from None  # A failover has dropped events that nobody was told of.
        self._queue.settle(group.repeats)

    async def _append(self, group: Group) -> Checkpoint | None:
        """Send the same bytes until the append is known to be won or lost."""
        started = self._loop.time()
        self._queue.mark_sent(group.writers, sent=True)
        self._queue.doubt(group.repeats)
        may_land = False
        while True:
            was_durable = group.after == self._state.durable  # The flusher may change that.
            try:
                head = await self._send(group)
            except SequencerError as error:
                if isinstance(error, LogMismatch) and not was_durable:
                    self._queue.mark_sent(group.writers, sent=False)
                    raise Stale from None  # A failover has dropped events that were only read.
                may_land = may_land or isinstance(error, OutcomeUnknown | LogDamaged)
                if not may_land:
                    self._queue.mark_sent(group.writers, sent=False)
                if not may_land or not isinstance(error, OutcomeUnknown | Unavailable):
                    raise
                await self._back_off(error)
            else:
                self._queue.mark_sent(group.writers, sent=False)
                self._metrics.append_seconds.observe(self._loop.time() - started)
                return head

    async def _send(self, group: Group) -> Checkpoint | None:
        head = await self._log.append(self.number, group.after, group.entries)
        if head or self._settings.trust_level < 2:
            return head
        # Trust level 2 overwrites another writer's events, but not an operator's.
        moved = (await self._log.head(self.number)).offset > group.after.offset
        if not moved or await self._chain.last_note():
            return None
        return await self._log.append(self.number, group.after, group.entries, overwrite=True)

    def _answer(self, group: Group) -> None:
        for queued, outcome in group.outcomes:
            if queued.future.done():
                continue
            if isinstance(outcome, Answer):
                queued.future.set_result(outcome)
            else:
                queued.future.set_exception(outcome)
        if logger.isEnabledFor(logging.DEBUG):
            for entry, queued in zip(group.entries, group.writers, strict=True):
                logger.debug(
                    "%s issued event %d: %r for workspace %r",
                    self._state.label,
                    entry.offset,
                    queued.command.name,
                    queued.command.workspace,
                )

    async def _catch_up(self) -> bool:
        """Replay what other writers have appended, and say whether there was anything."""
        head = await self._log.head(self.number)
        if head.is_same_event(self._state.head) and not self._state.behind:
            return False
        await self._replay()
        return True

    async def _replay(self, tail: list[Entry] | None = None) -> None:
        """`tail` is the log from the event before the head to its end, if that is at hand."""
        # After a trim, the store is nearer than the archive, and may be the only one that is up.
        pages = self._chain.read(self._state.head, strict=True, tail=tail, live=True)
        with suppress(LogDamaged):
            if await self._actualizer.catch_up(pages):
                self._note_rival()
            if self._chain.end.is_same_event(self._state.head):
                return
        raise Stale  # The log has changed during the replay. Actualization finds out how.

    async def _back_off(self, error: Exception) -> None:
        if self._obstacle is None:
            logger.warning("%s is held up, and will retry: %s", self._state.label, error)
        self._obstacle = error
        await asyncio.sleep(min(self._retry_seconds, self._settings.retry_interval_seconds))
        self._retry_seconds = min(2 * self._retry_seconds, self._settings.retry_interval_seconds)

    async def _halt(self, error: Exception) -> None:
        """Fail all callers after an error that will not pass. The next command actualizes."""
        expected = isinstance(error, SequencerError)
        if str(error) != str(self._obstacle):
            logger.error("%s is stopped: %s", self._state.label, error, exc_info=not expected)
        self._obstacle = error
        self._state.invalidate()
        self._queue.fail_all(error if expected else StorageError(f"unexpected {error!r}"))
        while not self._queue:
            await self._rest()

    def _note_rival(self) -> None:
        self._state.shared = True
        self._contended_until = self._loop.time() + _CONTENDED_SECONDS

    def _note_success(self) -> None:
        self._obstacle = None
        self._retry_seconds = _FIRST_RETRY_SECONDS
        self._publish()

    def _on_change(self) -> None:
        self._wake()
        self._publish()

    def _publish(self) -> None:
        state, metrics = self._state, self._metrics
        metrics.head.set(state.head.offset - 1)
        metrics.lag.set(max(0, state.head.offset - state.base.offset))
        if state.cache_hits:
            metrics.cache_hits.inc(state.cache_hits)
        if state.cache_misses:
            metrics.cache_misses.inc(state.cache_misses)
        state.cache_hits = state.cache_misses = 0

    def _refuse_as_busy(self) -> Busy:
        self._metrics.busy.inc()
        return Busy(f"{self._state.label} {self._describe_obstacle()}; retry in 1 s", 1.0)

    def _describe_obstacle(self) -> str:
        if self._obstacle:
            return f"is held up: {self._obstacle}"
        if self._replaying_to is not None:
            left = max(0, self._replaying_to - self._state.head.offset)
            return f"is replaying ({left:,} events left)"
        if self._state.full:
            return f"has too much unflushed: {self._flusher.error or 'the store is slow'}"
        return f"has {len(self._queue):,} commands waiting"
