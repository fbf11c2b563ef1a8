"""One partition of the commands topic, for as long as this worker has it."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from typing import Any, TypeVar

from sequencer.documents.reclaiming import FirstReclaim, reclaim_periodically
from sequencer.documents.reservations import CommitNumber, RenewNumber
from sequencer.processor.command import Answer
from sequencer.protocol.direct import Direct
from sequencer.protocol.dispatch import STORAGE_FAILURES
from sequencer.tasks import stop
from sequencer.worker.dispatcher import Delivery, Dispatcher
from storage_adapters.kafka.client.producer import RecordBatch
from storage_adapters.loggers import logger

T = TypeVar("T")

_ROUND_COMMANDS = 512
_MAX_WAITING_BYTES = 4 * 1024 * 1024


class PartitionWorker:
    """Runs one round of commands at a time, while the replies of the round before go out.

    An event records its command's offset, and every lower offset then counts as handled. So a
    command must never run before all earlier commands have had their turn.
    """

    def __init__(
        self,
        number: int,
        dispatcher: Dispatcher,
        on_room: Callable[[], None],
        on_end: Callable[[asyncio.Task[None]], None],
    ) -> None:
        self.number = number
        #: The offset to commit: everything before it is answered or forwarded.
        self.done: int | None = None
        self.waiting: deque[Any] = deque()
        self._waiting_bytes = 0
        self._dispatcher = dispatcher
        self._processor = dispatcher.processor
        self._settings = dispatcher.processor.environment.settings
        self._on_room, self._on_end = on_room, on_end
        self._clock = asyncio.get_running_loop().time
        self._wake = asyncio.Event()
        self._finishing = self._caught_up = False
        self._failure: Exception | None = None
        self._waiting_since: float | None = None
        self._futures: dict[int, asyncio.Future[Answer]] = {}
        self._confirming: asyncio.Task[None] | None = None
        self._task = self._start(self._serve())
        self._first_reclaim = FirstReclaim(self._processor)
        self._first_reclaim_due = bool(self._settings.reclaim_interval_seconds)
        self._reclaiming = None
        if self._settings.reclaim_interval_seconds:
            self._reclaiming = self._start(reclaim_periodically(self._processor, lambda: [number]))

    @property
    def full(self) -> bool:
        return (
            len(self.waiting) >= self._settings.max_queued_commands
            or self._waiting_bytes >= _MAX_WAITING_BYTES
        )

    @property
    def obstacle(self) -> str | None:
        if self._failure:
            return f"is held up by {type(self._failure).__name__}"
        if not self._caught_up:
            return "is catching up"
        since, limit = self._waiting_since, self._settings.timeout_seconds
        if since is not None and self._clock() - since > limit:
            return f"has answered nothing for {limit:g} s"
        return None

    def add(self, records: list[Any]) -> None:
        self.waiting += records
        self._waiting_bytes += sum(map(_weight, records))
        self._wake.set()

    async def finish(self, seconds: float) -> None:
        """Give the current round this long to be answered, and drop the waiting commands."""
        self._finishing = True
        self._wake.set()
        try:
            if self._caught_up:
                await asyncio.wait([self._task], timeout=seconds)
        finally:
            self._withdraw()
            tasks = list(filter(None, (self._task, self._reclaiming, self._confirming)))
            for task in tasks:
                task.cancel()
            for task in tasks:
                await stop(task)
            await self._first_reclaim.close()

    def _start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work, name="sequencer-partition-worker")
        task.add_done_callback(self._on_end)
        return task

    async def _serve(self) -> None:
        await self._retry(lambda: self._processor.read(self.number, []))
        self._caught_up = True
        while not self._finishing:
            if self.waiting:
                await self._serve_round()
            else:
                self._wake.clear()
                await self._wake.wait()
        if self._confirming:
            await self._confirming

    async def _serve_round(self) -> None:
        records = self._take()
        out: set[RecordBatch] = set()
        # 1. Forward what belongs elsewhere. After a crash it is forwarded again, with the same ID.
        deliveries = deque(
            filter(None, (self._dispatcher.admit(record, out) for record in records))
        )
        if self._first_reclaim_due and not self._may_save_a_reservation(deliveries):
            self._first_reclaim_due = False
            await self._first_reclaim.wait_for(self.number)
        # 2. Run the rest and send the replies. After a crash, the receipts give the same replies.
        await self._retry(lambda: self._run(deliveries, out))
        # 3. Once Kafka has the forwards and the replies, let the offset be committed.
        if self._confirming:
            await self._confirming
        self._confirming = self._start(self._confirm(out, records[-1].offset + 1))

    def _may_save_a_reservation(self, deliveries: deque[Delivery]) -> bool:
        """A reservation may be overdue only because its renewal has waited for a worker."""
        names = {delivery.command.name for delivery in deliveries if delivery.command}
        return bool(self.waiting or names & {RenewNumber.name, CommitNumber.name})

    def _take(self) -> list[Any]:
        was_full = self.full
        records = [self.waiting.popleft() for _ in range(min(len(self.waiting), _ROUND_COMMANDS))]
        self._waiting_bytes -= sum(map(_weight, records))
        if was_full and not self.full:
            self._on_room()
        return records

    async def _run(self, deliveries: deque[Delivery], out: set[RecordBatch]) -> None:
        """Answer and remove the deliveries. A storage failure leaves the rest for a retry."""
        submit = self._processor.partition(self.number).submit
        self._futures = {
            each.record.offset: submit(each.command, each.operation)
            for each in deliveries
            if each.command and each.operation and not isinstance(each.operation, Direct)
        }
        try:
            while deliveries:
                self._waiting_since = self._clock()
                self._dispatcher.answer(deliveries[0], await self._outcome(deliveries[0]), out)
                deliveries.popleft()
        finally:
            self._waiting_since = None
            self._withdraw()

    async def _outcome(self, delivery: Delivery) -> Answer | Exception:
        if delivery.error:
            return delivery.error
        try:
            command, operation = delivery.command, delivery.operation
            if command and isinstance(operation, Direct):
                # It is retried alone, since the commands behind it are already running.
                answer = partial(operation.answer, self._processor, command.workspace)
                return await self._retry(answer)
            return await self._futures[delivery.record.offset]
        except STORAGE_FAILURES:
            raise
        except Exception as error:
            return error

    def _withdraw(self) -> None:
        """Cancel the round's commands without an `await` between them.

        Otherwise the processor could skip a cancelled command, and run the one behind it.
        """
        for future in self._futures.values():
            if not future.cancel() and not future.cancelled():
                future.exception()
        self._futures = {}

    async def _confirm(self, batches: set[RecordBatch], offset: int) -> None:
        for batch in batches:
            await batch.settled.wait()
            if batch.error:
                raise batch.error
        self.done = offset

    async def _retry(self, attempt: Callable[[], Awaitable[T]]) -> T:
        while True:
            try:
                result = await attempt()
            except STORAGE_FAILURES as error:
                if self._failure is None:
                    logger.warning("partition %d pauses its commands: %s", self.number, error)
                self._failure = error
                await asyncio.sleep(self._settings.retry_interval_seconds)
            else:
                self._failure = None
                return result


def _weight(record: Any) -> int:
    headers = sum(len(name) + len(value or b"") for name, value in record.headers)
    return int(record.serialized_key_size + record.serialized_value_size + headers)
