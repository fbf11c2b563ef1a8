"""The calls that are the same wherever the commands run: in this process or in a worker."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable
from typing import Any

import msgspec
from msgspec import Struct

from sequencer.inputs import Identifier, check_identifier, check_text, encode_json
from sequencer.processor.call import Answer, Call, Request
from sequencer.processor.requests import Next


class Receipt(Struct, frozen=True):
    """Proof that a command's event is durable. `result` is the handler's, read back from JSON."""

    result: Any
    plog_offset: int
    wlog_offset: int


def make_call(
    workspace: object,
    command: str,
    payload: bytes,
    idempotency_key: object = None,
    actor: object = None,
    trace_id: object = None,
) -> Call:
    return Call(
        check_identifier("workspace", workspace),
        command,
        payload,
        None if idempotency_key is None else check_identifier("idempotency key", idempotency_key),
        None if actor is None else check_identifier("actor", actor),
        None if trace_id is None else check_identifier("trace ID", trace_id),
    )


class Commands(ABC):
    @abstractmethod
    def _send(self, call: Call, request: Request | None) -> Awaitable[Answer]:
        """`request` saves decoding the payload, where the caller has it at hand."""

    async def execute(
        self,
        workspace: Identifier,
        command: str,
        payload: Any = None,
        *,
        idempotency_key: Identifier | None = None,
        actor: Identifier | None = None,
        trace_id: Identifier | None = None,
    ) -> Receipt:
        """Run a command, and return once its event is durable.

        A repeat with the same `idempotency_key` returns the first receipt and uses no number.
        """
        command = check_text("command name", command)
        data = encode_json("payload", payload)
        call = make_call(workspace, command, data, idempotency_key, actor, trace_id)
        call.always_logged = True
        answer = await self._send(call, None)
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
        """The next number of a sequence, durably. One that the App does not declare starts at 1."""
        request = Next(
            check_text("sequence name", sequence),
            None if kind is None else check_text("kind", kind),
        )
        data = msgspec.json.encode(request)
        call = make_call(workspace, Next.command, data, idempotency_key, actor, trace_id)
        return int((await self._send(call, request)).result)
