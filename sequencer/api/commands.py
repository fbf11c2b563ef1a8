"""The calls that are the same wherever the commands run: in this process or in another."""

from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from functools import cached_property, lru_cache
from typing import Any

import msgspec
from msgspec import Struct

from projections.numbers import MAX_NUMBER
from sequencer.api.documents import Documents
from sequencer.api.transports.base import Transport, command_of
from sequencer.app.reads import LastValue, ReadRecord
from sequencer.app.transaction import check_record_id
from sequencer.documents.followed import warn_of_missed_numbers
from sequencer.engine.following.follower import Batch, BatchQuery, BatchReply, follow, make_query
from sequencer.errors import InvalidInput
from sequencer.inputs import Identifier, check_integer, check_text, encode_json
from sequencer.processor.command import expect_wlog_offset, make_command
from sequencer.processor.operations import Next, NextRange, NumberRange, Operation


class Receipt(Struct, frozen=True):
    """Proof that a command's event is durable. `result` is the handler's, read back from JSON."""

    result: Any
    plog_offset: int
    wlog_offset: int


def _next_operation(sequence: str, kind: str | None) -> tuple[Next, bytes]:
    operation = Next(
        check_text("sequence name", sequence), None if kind is None else check_text("kind", kind)
    )
    return operation, msgspec.json.encode(operation)


_remembered_next = lru_cache(256)(_next_operation)


class Commands:
    """What `Connection` and `Client` share."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    @cached_property
    def documents(self) -> Documents:
        """Invoice, order and ticket numbers."""
        return Documents(self._transport)

    async def execute(
        self,
        workspace: Identifier,
        command: str,
        payload: Any = None,
        *,
        idempotency_key: Identifier | None = None,
        actor: Identifier | None = None,
        trace_id: Identifier | None = None,
        expected_wlog_offset: int | None = None,
    ) -> Receipt:
        """Run a command, and return its `Receipt` once its event is durable.

        A repeat with the same `idempotency_key` returns the first receipt and uses no number.
        With `expected_wlog_offset`, the command runs only if that is the workspace's last WLog
        offset, or 0 for a new workspace, and otherwise raises `WLogConflict`.

        Raises what the handler raises (in another process, an exception of its own becomes
        `HandlerFailed`), `UnknownCommand`, `HandlerTimeout`, `IdempotencyConflict`, `InvalidInput`
        or `Busy`; these use no number. After `OutcomeUnknown` the event may be in the log: repeat
        the call with its key.

        A repeat with the key of a command that has run gets its receipt, whatever offset it
        expects.
        """
        name = check_text("command name", command)
        data = encode_json("payload", payload)
        sent = make_command(workspace, name, data, idempotency_key, actor, trace_id)
        sent.wants_receipt = True
        if expected_wlog_offset is not None:
            expect_wlog_offset(sent, expected_wlog_offset)
        answer = await self._transport.send(sent, None)
        if not answer.offsets:
            raise InvalidInput(f"{command!r} only looks, and has no receipt: use `documents`")
        return Receipt(msgspec.json.decode(answer.result), *answer.offsets)

    async def next(
        self,
        workspace: Identifier,
        sequence: str,
        *,
        kind: str | None = None,
        idempotency_key: Identifier | None = None,
        actor: Identifier | None = None,
        trace_id: Identifier | None = None,
    ) -> int:
        """Return a sequence's next number, durably. One that the App does not declare starts at 1.

        A repeat with the same `idempotency_key` returns the same number. Raises `UnknownKind`,
        `UnknownSequence`, `SequenceExhausted`, `IdempotencyConflict`, `InvalidInput` or `Busy`;
        these use no number. After `OutcomeUnknown` one may be used: repeat the call with its key.
        """
        plain = type(sequence) is str and (kind is None or type(kind) is str)
        operation, data = (_remembered_next if plain else _next_operation)(sequence, kind)
        command = make_command(workspace, Next.name, data, idempotency_key, actor, trace_id)
        return int((await self._transport.send(command, operation)).result)

    async def next_range(
        self,
        workspace: Identifier,
        sequence: str,
        count: int,
        *,
        kind: str | None = None,
        idempotency_key: Identifier | None = None,
        actor: Identifier | None = None,
        trace_id: Identifier | None = None,
    ) -> range:
        """Take `count` consecutive numbers of a sequence in one event, and return them.

        A repeat with the same `idempotency_key` returns the same range. Raises as `next` does. If
        fewer than `count` numbers are left, it raises `SequenceExhausted` and takes none.
        """
        operation = NextRange(
            check_text("sequence name", sequence),
            check_integer("count", count, 1, MAX_NUMBER),
            None if kind is None else check_text("kind", kind),
        )
        command = command_of(
            workspace, operation, idempotency_key=idempotency_key, actor=actor, trace_id=trace_id
        )
        answer = await self._transport.send(command, operation)
        taken = msgspec.json.decode(answer.result, type=NumberRange)
        return range(taken.first, taken.last + 1)

    async def last_value(self, workspace: Identifier, sequence: str) -> int | None:
        """Return the last number that a sequence gave, or None. Uses no number.

        Raises `InvalidInput` or `Busy`.
        """
        query = LastValue(check_text("sequence name", sequence))
        result = await send_operation(self, workspace, query)
        return None if result == b"null" else int(result)

    async def read_record(self, workspace: Identifier, record_id: int) -> Any:
        """Return a record's data, or None. Raises `InvalidInput` or `Busy`."""
        query = ReadRecord(check_record_id(record_id))
        return msgspec.json.decode(await send_operation(self, workspace, query))

    async def follow(
        self,
        after: str | None = None,
        *,
        partitions: Iterable[int] | None = None,
        commands: Iterable[str] | None = None,
        wait: bool = True,
        batch_size: int = 1000,
    ) -> AsyncGenerator[Batch, None]:
        """Yield every durable event once, in batches, each workspace's in order.

        `after` is the `position` of an earlier batch, or None for the start. With `wait=False` it
        ends at the end of the log.

        Raises `LogMismatch` for a position from another or a lost history, `LogDamaged` at damage,
        `LogSealed` after the last event of a log that has moved, `InvalidInput`, and `Unavailable`
        once the log has been out of reach for `timeout_seconds`.

        `partitions` shares a log among followers, each with a position of its own. `commands` keeps
        only the events of those commands. A batch may then be empty: keep its position all the
        same. A batch ends at `batch_size` events, which may be up to 10,000, or at about 4 MiB, and
        a second reading may cut its batches elsewhere. A position takes about 75 characters for
        each partition. Through a server, the token that only reads is enough.
        """
        query = make_query(after, partitions, commands, batch_size)
        warn_of_missed_numbers("a follower", query.commands)
        async with aclosing(follow(self._transport.read_batch, query, wait=wait)) as batches:
            async for batch in batches:
                yield batch


async def read_batch(connection: Commands, query: BatchQuery) -> BatchReply:
    """Read one batch of `follow`. A projector does other work between two batches."""
    return await connection._transport.read_batch(query)


async def send_operation(
    connection: Commands, workspace: Identifier, operation: Operation, **caller: object
) -> bytes:
    """Run a built-in command that has no public call, and return its result as JSON."""
    command = command_of(workspace, operation, **caller)
    return (await connection._transport.send(command, operation)).result
