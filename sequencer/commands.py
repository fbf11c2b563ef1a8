"""The calls that are the same wherever the commands run: in this process or in a worker."""

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Awaitable
from functools import cached_property, lru_cache
from typing import Any

import msgspec
from msgspec import Struct

from sequencer.documents.api import Documents
from sequencer.documents.results import Reclaimed
from sequencer.inputs import Identifier, check_text, encode_json
from sequencer.processor.call import Answer, Call, Request, make_call
from sequencer.processor.requests import Next
from storage_adapters.errors import InvalidInput
from storage_adapters.event import Event


class Receipt(Struct, frozen=True):
    """Proof that a command's event is durable. `result` is the handler's, read back from JSON."""

    result: Any
    plog_offset: int
    wlog_offset: int


def _next_request(sequence: str, kind: str | None) -> tuple[Next, bytes]:
    request = Next(
        check_text("sequence name", sequence), None if kind is None else check_text("kind", kind)
    )
    return request, msgspec.json.encode(request)


_remembered_next = lru_cache(256)(_next_request)


class Commands(ABC):
    @cached_property
    def documents(self) -> Documents:
        return Documents(self)

    @abstractmethod
    def _send(self, call: Call, request: Request | None) -> Awaitable[Answer]:
        """`request` saves decoding the payload, where the caller has it at hand."""

    @abstractmethod
    def _events(self, workspace: str | None, *, strict: bool) -> AsyncGenerator[Event, None]:
        """The events of one workspace or of all. Only with `strict` is a missing one an error."""

    @abstractmethod
    async def _reclaim(self) -> Reclaimed: ...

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
        call.wants_receipt = True
        answer = await self._send(call, None)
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
        """The next number of a sequence, durably. One that the App does not declare starts at 1."""
        plain = type(sequence) is str and (kind is None or type(kind) is str)
        request, data = (_remembered_next if plain else _next_request)(sequence, kind)
        call = make_call(workspace, Next.command, data, idempotency_key, actor, trace_id)
        return int((await self._send(call, request)).result)
