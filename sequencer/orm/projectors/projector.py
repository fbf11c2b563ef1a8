"""A function that gets each event once, with the transaction that also saves its position.

1. Read the row, and then the batch after its position. No transaction is open meanwhile.
2. In one transaction, mark the row if it is unchanged, call the function, and save the position.

A kill undoes all of that or none, and after a lost answer to COMMIT, step 1 finds out which. So a
runner keeps nothing in memory, and rivals, skips and resets need no handling of their own. Others
see the mark only if the function has committed, and then nobody knows how far it came.
"""

import asyncio
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, suppress
from datetime import UTC, datetime
from functools import partial
from time import sleep
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from sequencer import metrics
from sequencer.api.blocking.connection import BlockingClient, BlockingConnection
from sequencer.api.blocking.twins import Twin, call_through
from sequencer.api.commands import Receipt, read_batch
from sequencer.documents.followed import warn_of_missed_numbers
from sequencer.engine.following.follower import WAIT_SECONDS, Batch, BatchReply, make_query
from sequencer.engine.following.logged_event import LoggedEvent
from sequencer.engine.following.position import Position
from sequencer.errors import (
    InvalidInput,
    LogNotFound,
    ProjectorBehind,
    ProjectorFailed,
    Unavailable,
    UsageError,
)
from sequencer.inputs import Identifier, check_identifier, check_text
from sequencer.orm.projectors.saving import F, OpenTransaction, SavedRow, WorkFailed, check_function
from sequencer.orm.projectors.table import FailedEvent, Progress, Row
from sequencer.protocol.messages import as_handler_failure
from sequencer.routing import partition_of
from storage_adapters.base_types import as_base
from storage_adapters.clocks import monotonic
from storage_adapters.loggers import logger

# Lower case only, since MySQL would take two spellings for one row.
_NAME = re.compile(r"[a-z0-9_.-]{1,100}")
# A runner may start before the first writer has created the log.
_OUTAGES = (Unavailable, LogNotFound)
_FIRST_RETRY_SECONDS = 0.5
_MAX_RETRY_SECONDS = 60.0
_MAX_OUTAGE_RETRY_SECONDS = 5.0
_MAX_POLL_SECONDS = 0.05


class ProjectorStatus(Struct, frozen=True, kw_only=True):
    """What `Projector.status` returns."""

    name: str
    #: How many events of the log it has not passed yet.
    lag: int
    position: str | None
    #: The event that holds it up.
    failure: FailedEvent | None
    skipped: list[FailedEvent]


class Projector:
    """What the decorator `projector` of `sequencer.sqlalchemy` or `sequencer.django` makes.

    Its calls raise `Unavailable` if its table cannot be used. Those that take `seq`, a blocking
    connection, also raise what `follow` raises, and `ProjectorFailed` once the function has
    committed part of a batch.

    The function may use savepoints, and `session.commit()` only flushes. A commit of the
    framework's connection is refused, and so is a Django database with AUTOCOMMIT off. A change of
    `commands` applies from the position on.
    """

    def __init__(
        self,
        name: str,
        function: Callable[[Batch, Any], object],
        begin: Callable[[], AbstractContextManager[OpenTransaction]],
        commands: Iterable[str] | None,
        batch_size: int,
        release: Callable[[], object] = lambda: None,
    ) -> None:
        """`release` gives up what `begin` has left open in the calling thread."""
        self.name = check_name(name)
        self._function = check_function(function)
        self._row = SavedRow(self.name, begin)
        self._release = release
        self._query = make_query(None, None, commands, batch_size)
        warn_of_missed_numbers(f"projector {self.name!r}", self._query.commands)
        self._clear: Callable[[Any], object] | None = None

    def on_reset(self, function: F) -> F:
        """Decorates the function that empties the read model. It gets the transaction."""
        self._clear = check_function(function)
        return function

    def catch_up(
        self, seq: BlockingConnection | BlockingClient, stop: threading.Event | None = None
    ) -> None:
        """Apply the events that the log holds now. Raises `ProjectorFailed` at one that fails."""
        ends = None
        while not (stop and stop.is_set()):
            reply = self._advance(seq, 0.0)
            ends = ends or reply.ends
            if reply.has_reached(ends):
                return

    def run(
        self, seq: BlockingConnection | BlockingClient, stop: threading.Event | None = None
    ) -> None:
        """Apply events as they come, and return once `stop` is set.

        A failing event or an outage is logged and tried again, after 0.5 s at first and 60 s at
        most. It raises only what no retry mends, such as `LogMismatch` and `LogSealed`.
        """
        stop = stop or threading.Event()
        failing = metrics.PROJECTOR_FAILING.labels(self.name)
        pause_seconds = _FIRST_RETRY_SECONDS
        while not stop.is_set():
            try:
                self._advance(seq, WAIT_SECONDS)
            except (ProjectorFailed, *_OUTAGES) as error:
                failing.set(1)
                if isinstance(error, _OUTAGES):
                    pause_seconds = min(pause_seconds, _MAX_OUTAGE_RETRY_SECONDS)
                logger.error("%s; next try in %g s", error, pause_seconds, exc_info=error.__cause__)
                self._pause(seq, stop, pause_seconds)
                pause_seconds = min(2 * pause_seconds, _MAX_RETRY_SECONDS)
            except BaseException:
                failing.set(1)
                raise
            else:
                failing.set(0)
                pause_seconds = _FIRST_RETRY_SECONDS

    def status(self, seq: BlockingConnection | BlockingClient) -> ProjectorStatus:
        """Return its lag, the event that holds it up, and those that were skipped."""
        progress = self._row.load().progress
        lag = self._read(seq, progress, 0).batch.lag
        metrics.PROJECTOR_LAG.labels(self.name).set(lag)
        return ProjectorStatus(
            name=self.name,
            lag=lag,
            position=progress.position,
            failure=progress.failure,
            skipped=list(progress.skipped),
        )

    def wait_for(
        self, workspace: Identifier, receipt: Receipt, timeout_seconds: float = 10.0
    ) -> None:
        """Return once it has applied, or skipped, the command that gave `receipt` in `workspace`.

        Raises `ProjectorBehind` after `timeout_seconds`. Call it outside any transaction.
        """
        for pause_seconds in self._pauses_until(workspace, receipt, timeout_seconds):
            sleep(pause_seconds)

    async def wait_for_async(
        self, workspace: Identifier, receipt: Receipt, timeout_seconds: float = 10.0
    ) -> None:
        """`wait_for`, without holding up the event loop."""
        pauses = self._pauses_until(workspace, receipt, timeout_seconds)

        def look() -> float:
            try:
                return next(pauses, 0.0)
            finally:
                self._release()  # The thread is the application's, and outlives this call.

        while pause_seconds := await asyncio.to_thread(look):
            await asyncio.sleep(pause_seconds)

    def skip(self, partition: int, plog_offset: int, *, reason: str) -> None:
        """Go on without the event that holds it up, and keep a record of that in `status`.

        Raises `InvalidInput` for any other event.
        """
        reason = check_text("reason", reason, longest=400, shortest=3)

        def skipping(progress: Progress) -> Progress:
            failure = progress.failure
            if not failure or (failure.partition, failure.plog_offset) != (partition, plog_offset):
                raise InvalidInput(
                    f"only the event that holds a projector up can be skipped, and {self.name!r} "
                    f"is held up by {failure or 'none'}"
                )
            skipped = replace(failure, skip_reason=reason, time=as_base(datetime.now(UTC)))
            return replace(progress, failure=None, skipped=(*progress.skipped, skipped))

        while not self._row.save(row := self._row.load(), skipping(row.progress)):
            pass
        message = "projector %r skips event %d of partition %d: %r"
        logger.warning(message, self.name, plog_offset, partition, reason)

    def reset(self) -> None:
        """Empty the read model and go back to the first event, in one transaction.

        Skips are forgotten. Raises `UsageError` without an `on_reset` function, and what it raises.
        """
        if self._clear is None:
            raise UsageError(
                f"projector {self.name!r} would count its events twice: give it an `on_reset` "
                "function that empties its tables"
            )
        try:
            while not self._row.save(self._row.load(), Progress(), self._clear):
                pass
        except WorkFailed as failed:
            raise failed.__cause__ or failed from None
        logger.warning("projector %r was reset", self.name)

    def _advance(self, seq: Twin, wait_seconds: float) -> BatchReply:
        """Apply one batch, if one comes. One that fails is halved until a single event is left."""
        size = self._query.batch_size
        while True:
            row = self._row.load()
            reply = self._read(seq, row.progress, 1 if row.progress.failure else size, wait_seconds)
            skipped = {each.digest for each in row.progress.skipped}
            events = [event for event in reply.batch.events if event.digest not in skipped]
            try:
                if reply.advanced and not self._apply(row, replace(reply.batch, events=events)):
                    continue
            except WorkFailed as failed:
                if len(events) <= 1:
                    self._record_failure(row, events, failed.__cause__)
                size = max(1, len(events) // 2)
                continue
            reply.warn_of_losses()
            metrics.PROJECTOR_LAG.labels(self.name).set(reply.batch.lag)
            reply.require_unsealed()
            return reply

    def _apply(self, row: Row, batch: Batch) -> bool:
        failure, position = row.progress.failure, Position.parse(batch.position)
        if failure and position.has_passed(failure.partition, failure.plog_offset):
            failure = None
        progress = replace(row.progress, position=batch.position, failure=failure)
        work = partial(self._function, batch) if batch.events or batch.lost else None
        return self._row.save(row, progress, work)

    def _record_failure(self, row: Row, events: list[LoggedEvent], error: Any) -> None:
        """Raises `ProjectorFailed`, unless a rival has moved on or the commit did succeed."""
        text, before = str(as_handler_failure(error)), row.progress.failure
        if not events:
            raise ProjectorFailed(f"projector {self.name!r} fails at a resume ({text})") from error
        [event] = events
        failure = FailedEvent(
            partition=event.partition,
            plog_offset=event.plog_offset,
            digest=event.digest,
            error=text,
            attempts=before.attempts + 1 if before and before.digest == event.digest else 1,
            time=as_base(datetime.now(UTC)),
        )
        if self._row.save(row, replace(row.progress, failure=failure)):
            raise ProjectorFailed(f"projector {self.name!r} is held up by {failure}") from error

    def _pause(self, seq: Any, stop: threading.Event, seconds: float) -> None:
        """Keeps the lag up to date, and ends early if the event is skipped."""
        end, had_failure = monotonic() + seconds, False
        while not stop.is_set() and monotonic() < end:
            with suppress(ProjectorFailed, *_OUTAGES):
                failure = self.status(seq).failure
                if had_failure and not failure:
                    return
                had_failure = failure is not None
            stop.wait(min(WAIT_SECONDS, end - monotonic()))

    def _pauses_until(
        self, workspace: Identifier, receipt: Receipt, timeout_seconds: float
    ) -> Iterator[float]:
        workspace = check_identifier("workspace", workspace)
        if not isinstance(receipt, Receipt):
            raise InvalidInput(f"give the receipt from `execute`, not {type(receipt).__name__}")
        deadline, pause_seconds = monotonic() + timeout_seconds, 0.005
        while True:
            progress = self._row.load().progress
            position = Position.parse(progress.position)
            partition = partition_of(workspace, position.partitions or 1)
            if position.has_passed(partition, receipt.plog_offset):
                return
            if not monotonic() < deadline:
                cause = f"it is held up by {progress.failure}" if progress.failure else None
                raise ProjectorBehind(
                    f"the command has run, but projector {self.name!r} has not passed it after "
                    f"{timeout_seconds:g} s; {cause or 'is it running?'}"
                )
            yield pause_seconds
            pause_seconds = min(1.5 * pause_seconds, _MAX_POLL_SECONDS)

    def _read(
        self, seq: Twin, progress: Progress, size: int, wait_seconds: float = 0.0
    ) -> BatchReply:
        if not isinstance(seq, Twin):
            raise UsageError(f"a projector needs `connect_blocking`, not a {type(seq).__name__}")
        if progress.half_applied:
            raise ProjectorFailed(
                f"a function of projector {self.name!r} has committed, so the read model may hold "
                "part of a batch; take the commit out, and reset the projector"
            )
        query = replace(
            self._query, after=progress.position, batch_size=size, wait_seconds=wait_seconds
        )
        return call_through(seq, lambda connection: read_batch(connection, query))


def check_name(name: object) -> str:
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise InvalidInput(
            "a projector needs a name of up to 100 lower-case letters, digits, dots, underscores "
            f"and hyphens, not {name!r:.120}"
        )
    return as_base(name)
