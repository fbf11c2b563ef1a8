"""What becomes of one message: it is run, forwarded or refused, and answered."""

import logging
from collections.abc import Iterable
from typing import Any

from msgspec import Struct
from prometheus_client import Counter

from sequencer.app.registry import Registry
from sequencer.errors import AlreadyHandled, InvalidInput
from sequencer.processor.command import Answer, Command
from sequencer.processor.draft import Draft
from sequencer.processor.operations import Operation
from sequencer.processor.processor import Processor
from sequencer.protocol import messages
from sequencer.protocol.direct import Direct
from sequencer.protocol.dispatch import guarded_operation, loggable
from sequencer.protocol.messages import CommandMessage, Sender
from sequencer.protocol.topics import Topics
from storage_adapters.events.event import Origin
from storage_adapters.kafka.client.compression import MAX_UNPACKED_BYTES, NOT_UNPACKED
from storage_adapters.kafka.client.producer import Producer, RecordBatch
from storage_adapters.loggers import logger

_FIRST_SEEN = "sequencer-first-seen-ms"
_TOO_LARGE = (
    f"a compressed batch is damaged or unpacks to more than {MAX_UNPACKED_BYTES >> 20} MiB, so "
    "none of its commands was run; send them in smaller batches"
)
_DEAD_KEY_BYTES = 4096
_DEAD_VALUE_BYTES = 900_000
_MESSAGES = Counter(
    "sequencer_worker_messages_total", "Messages taken from the commands topic", ("name", "outcome")
)


class Delivery(Struct):
    """A message in its own partition, with its command and operation, or else with an error."""

    record: Any
    sender: CommandMessage | Sender
    command: Command | None = None
    operation: Operation | None = None
    error: Exception | None = None


class _Forwarded(Operation, frozen=True):
    """A command that was forwarded from another partition, and may have run before.

    After a crash it is forwarded again, to a new offset, so only its receipt shows it as a repeat.
    `run` is reached when there is no receipt, and refuses if the receipt could have expired.
    """

    operation: Operation
    first_seen_ms: int

    def needs(self, workspace: str) -> Iterable[str]:
        return self.operation.needs(workspace)

    def built_in(self) -> Operation | None:
        return self.operation.built_in()

    async def run(self, draft: Draft) -> Any:
        window_ms = draft.settings.idempotency_window_seconds * 1000
        if draft.time_ms >= self.first_seen_ms + window_ms:
            raise AlreadyHandled(
                "the command was sent to another partition longer ago than receipts are kept "
                "(idempotency_window_seconds), and may have run then. It was not run now"
            )
        return await self.operation.run(draft)


class _ForwardedChange(_Forwarded, frozen=True):
    logs_changes_alone = True


class Dispatcher:
    """A worker's partitions share it. Each method that sends adds its batches to `out`."""

    def __init__(self, processor: Processor, registry: Registry, topics: Topics) -> None:
        self.processor = processor
        self._registry = registry
        self._forwards = Producer(topics.commands, patient=True)
        self._replies = Producer(topics.replies, patient=True)
        self._dead_letters = Producer(topics.dead_letters, patient=True)
        self.producers = (self._forwards, self._replies, self._dead_letters)
        self._answered, self._failed, self._forwarded = (
            _MESSAGES.labels(processor.environment.settings.name, outcome)
            for outcome in ("ok", "error", "forwarded")
        )

    def admit(self, record: Any, out: set[RecordBatch]) -> Delivery | None:
        """Decode a message. One that belongs to another partition is forwarded, and gives None."""
        if record.headers and record.headers[0][0] == NOT_UNPACKED:
            return Delivery(record, Sender(), error=InvalidInput(_TOO_LARGE))
        try:
            message, command = messages.read_command(record.value)
        except Exception as error:
            return Delivery(record, messages.read_sender(record.value), error=error)
        # The workspace decides, not the record's key, so no message is forwarded twice in a row.
        home = self.processor.partition_of(command.workspace)
        if home != record.partition:
            headers = [(_FIRST_SEEN, b"%d" % (_first_seen_ms(record) or record.timestamp))]
            value = messages.encode(message)
            out.add(self._forwards.send(home, command.workspace.encode(), value, headers))
            self._forwarded.inc()
            return None
        command.origin = Origin(record.offset, record.timestamp)
        try:
            return Delivery(record, message, command, self._operation_for(command, record))
        except Exception as error:
            return Delivery(record, message, error=error)

    def answer(
        self, delivery: Delivery, outcome: Answer | Exception, out: set[RecordBatch]
    ) -> None:
        sender, partition = delivery.sender, delivery.record.partition
        key = None if sender.workspace is None else str(sender.workspace).encode()
        if isinstance(outcome, Answer):
            self._answered.inc()
            out.add(self._replies.send(partition, key, messages.encode_reply(sender, outcome)))
            return
        self._failed.inc()
        if not isinstance(outcome, AlreadyHandled):
            withhold = self._registry.withholds_payload(sender.command)
            failure, cause = loggable(outcome, withhold=withhold)
            out.add(self._send_dead_letter(delivery, failure, withhold))
            logger.log(
                logging.WARNING if cause else logging.INFO,
                "command %r at offset %d of partition %d failed: %s",
                sender.id,
                delivery.record.offset,
                partition,
                failure.message,
                exc_info=cause,
            )
        if key:
            partition = self.processor.partition_of(key.decode())
        reply = messages.encode_reply(sender, messages.failure_of(outcome))
        out.add(self._replies.send(partition, key, reply))

    async def close(self) -> None:
        for producer in self.producers:
            await producer.close()

    def _operation_for(self, command: Command, record: Any) -> Operation:
        operation = guarded_operation(self._registry, command)
        has_receipt = not (operation.query or isinstance(operation, Direct))
        if record.headers and has_receipt and (seen_ms := _first_seen_ms(record)):
            kind = _ForwardedChange if operation.logs_changes_alone else _Forwarded
            return kind(operation, seen_ms)
        return operation

    def _send_dead_letter(
        self, delivery: Delivery, failure: messages.Failure, withhold: bool
    ) -> RecordBatch:
        record = delivery.record
        facts = {
            "format": messages.MESSAGE_FORMAT,
            "error": failure,
            "partition": record.partition,
            "offset": record.offset,
            "value_bytes": len(record.value or b""),
        }
        value = record.value and record.value[:_DEAD_VALUE_BYTES]
        if withhold:
            # Drop the whole message, or somebody could send it again without its payload.
            value = b""
            facts["withheld"] = {"id": delivery.sender.id, "command": delivery.sender.command}
        return self._dead_letters.send(
            record.partition,
            record.key and record.key[:_DEAD_KEY_BYTES],
            value,
            [("sequencer-failure", messages.encode(facts))],
        )


def _first_seen_ms(record: Any) -> int | None:
    text = dict(record.headers).get(_FIRST_SEEN) or b""
    return int(text) if text.isdigit() and len(text) < 19 else None
