"""A client's end of the topics: it sends commands, and matches the replies to their callers."""

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from copy import copy
from itertools import count

from msgspec import UNSET, Struct

from sequencer.errors import (
    AlreadyHandled,
    Busy,
    LogNotFound,
    OutcomeUnknown,
    SequencerError,
    Unavailable,
    UsageError,
)
from sequencer.processor.command import Answer, Command
from sequencer.processor.settings import Settings
from sequencer.protocol import messages
from sequencer.protocol.topics import Topics
from sequencer.routing import partition_of
from sequencer.tasks import stop
from storage_adapters.events.event import UNDECODABLE
from storage_adapters.kafka.client import admin
from storage_adapters.kafka.client.consumer import Consumer, open_consumer
from storage_adapters.kafka.client.producer import Producer, RecordBatch
from storage_adapters.loggers import logger
from storage_adapters.ports import Access
from storage_adapters.rules import settle_partitions

_WATCH_SECONDS = 0.1


class _Pending(Struct):
    command: Command
    future: asyncio.Future[Answer]
    deadline: float
    batch: RecordBatch
    #: An error reply. It waits here until the producer knows how many copies the topic got.
    failure: messages.Failure | None = None


class Requester:
    """Each copy of a command has its own correlation ID, and only the last copy's reply counts.

    An earlier copy's failure proves nothing while a later copy can still succeed.
    """

    def __init__(self, topics: Topics, partitions: int, settings: Settings) -> None:
        self.partitions = partitions
        self._topics = topics
        self._settings = settings
        self._loop = asyncio.get_running_loop()
        self._producer = Producer(topics.commands, patient=False)
        self._token = secrets.token_hex(12)
        self._serials = count(1)
        self._pending: dict[object, _Pending] = {}
        self._failure: SequencerError | None = None

    def send(self, command: Command) -> asyncio.Future[Answer]:
        if asyncio.get_running_loop() is not self._loop:
            raise UsageError("a client belongs to the event loop that opened it: open one here")
        if self._failure:
            raise copy(self._failure)
        if len(self._pending) >= self._settings.max_queued_commands:
            raise Busy(f"{len(self._pending):,} commands await their replies; retry in 1 s")
        if command.key is None:
            command.key = self._new_id()
        future = self._loop.create_future()
        self._send_copy(command, future, self._loop.time() + self._settings.timeout_seconds)
        return future

    async def listen(self, consumer: Consumer) -> None:
        mine = self._token.encode()
        try:
            while True:
                for records in (await consumer.poll()).values():
                    for record in records:
                        if record.value and mine in record.value:
                            self._receive(record.value)
        except SequencerError as error:
            self._failure = error
            self._abandon_all(error)

    async def watch(self) -> None:
        """End the calls that have failed or timed out. One timer costs far less than one each."""
        while True:
            await asyncio.sleep(min(_WATCH_SECONDS, self._settings.timeout_seconds / 10))
            now = self._loop.time()
            for correlation_id, pending in list(self._pending.items()):
                batch = pending.batch
                failed = batch.settled.is_set() and (batch.error or pending.failure)
                if failed or pending.future.done() or now >= pending.deadline:
                    self._conclude(self._pending.pop(correlation_id))

    async def close(self) -> None:
        self._abandon_all("the client was closed first")
        await self._producer.close()

    def _new_id(self) -> str:
        return f"{self._token}-{next(self._serials)}"

    def _send_copy(self, command: Command, future: asyncio.Future[Answer], deadline: float) -> None:
        correlation_id = self._new_id()
        message = messages.message_of(command, correlation_id)
        partition = partition_of(command.workspace, self.partitions)
        batch = self._producer.send(partition, command.workspace.encode(), messages.encode(message))
        self._pending[correlation_id] = _Pending(command, future, deadline, batch)

    def _receive(self, value: bytes) -> None:
        try:
            reply = messages.decode_reply(value)
        except UNDECODABLE as error:
            logger.warning("a record in %s is no reply: %s", self._topics.replies.where, error)
            return
        pending = self._pending.get(reply.correlation_id)
        if pending is None:
            return
        if reply.ok and not pending.future.done():
            offsets = (n for n in (reply.plog_offset, reply.wlog_offset) if n is not UNSET)
            pending.future.set_result(Answer(bytes(reply.result), tuple(offsets), reply.fresh))
        pending.failure = reply.error
        if reply.ok or pending.batch.settled.is_set():
            self._conclude(self._pending.pop(reply.correlation_id))

    def _conclude(self, pending: _Pending) -> None:
        """Tell the caller of a failure or of the deadline, or else send another copy."""
        if pending.future.done():
            return
        failure, error = pending.failure, pending.batch.error
        only_copy = pending.batch.settled.is_set() and pending.batch.tries == 1 and not error
        # "Already handled" means that a worker crashed before it sent the true error. The caller
        # still waits, so another copy goes out to get that error.
        if failure and only_copy and failure.code != AlreadyHandled.code:
            pending.future.set_exception(messages.error_of(failure))
        elif error and not isinstance(error, Unavailable):
            _abandon(pending, error)
        elif self._loop.time() >= pending.deadline:
            _abandon(pending, error or self._producer.error or self._silence())
        else:
            self._send_copy(pending.command, pending.future, pending.deadline)

    def _silence(self) -> str:
        return (
            f"no reply came within {self._settings.timeout_seconds:g} s; check that a worker "
            f"serves {self._topics.commands.where}"
        )

    def _abandon_all(self, cause: object) -> None:
        for pending in self._pending.values():
            _abandon(pending, cause)
        self._pending.clear()


def _abandon(pending: _Pending, cause: object) -> None:
    if not pending.future.done():
        pending.future.set_exception(
            OutcomeUnknown(
                f"the command may have run, or may still run ({cause}); repeat it with "
                f"idempotency_key={pending.command.key!r} to get the true answer"
            )
        )


@asynccontextmanager
async def open_requester(log: str, settings: Settings) -> AsyncIterator[Requester]:
    topics = Topics(log, settings)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(topics.close)
        if not await admin.exists(topics.commands):
            raise LogNotFound(
                f"there is no {topics.commands.where}: check the name, or start `sequencer worker`"
            )
        partitions = await topics.commands.count_partitions()
        options = settings.options(Access.READ)
        settle_partitions(topics.commands.cluster.address, options, partitions, partitions)
        consumer = await stack.enter_async_context(open_consumer(topics.replies))
        # Listen before the first command is sent, or its reply could be missed.
        await consumer.follow_from_end()
        requester = Requester(topics, partitions, settings)
        stack.push_async_callback(requester.close)
        for work in (requester.listen(consumer), requester.watch()):
            stack.push_async_callback(stop, asyncio.create_task(work, name="sequencer-client"))
        yield requester
