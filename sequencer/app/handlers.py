"""Runs a user's handler in a task of its own, so that one that hangs can be left behind."""

import asyncio
from collections.abc import Awaitable, Callable
from contextvars import Context
from typing import Any

import msgspec
from msgspec import Struct

from sequencer.app.payloads import PayloadType
from sequencer.app.transaction import Transaction
from sequencer.errors import HandlerTimeout, UsageError
from sequencer.inputs import encode_json
from sequencer.processor.draft import Draft, current_draft
from sequencer.processor.operations import Operation

Handler = Callable[[Transaction, Any], Awaitable[Any]]


class Registered(Struct, frozen=True):
    """A handler, with what `App.command` was told about it."""

    handler: Handler
    kind: str | None
    payload_type: PayloadType | None
    log_payload: bool


class RunHandler(Operation, frozen=True):
    command: str
    registered: Registered
    payload: bytes
    #: The caller's context, so that its tracing and logging variables reach the handler.
    context: Context

    async def run(self, draft: Draft) -> Any:
        limit = draft.settings.handler_timeout_seconds
        task = asyncio.create_task(self._call(draft, limit), context=self.context.copy())
        try:
            await asyncio.sleep(0)  # Most handlers never wait, and need no timer.
            if not task.done():
                await asyncio.wait([task], timeout=limit)
            if not task.done():
                draft.overlay.blame_store(limit)
                raise self._overran(limit)
        finally:
            if task.cancel():
                task.add_done_callback(lambda task: task.cancelled() or task.exception())
        if task.cancelled():
            raise UsageError(f"the handler of {self.command!r} was cancelled")
        return task.result()

    async def _call(self, draft: Draft, limit: float) -> Any:
        current_draft.set(draft)
        clock = asyncio.get_running_loop().time
        deadline = clock() + limit

        def require_time_left() -> None:
            # A timer cannot stop a handler that never yields to the event loop.
            if clock() > deadline:
                raise self._overran(limit)

        draft.require_time_left = require_time_left
        registered, typed = self.registered, self.registered.payload_type
        try:
            # Decoding only now gives each run a new object. It also lets a repeated command get
            # its receipt after the payload's type has changed.
            payload = typed.read(self.payload) if typed else msgspec.json.decode(self.payload)
            result = await registered.handler(Transaction(draft, registered.kind), payload)
        except (Exception, asyncio.CancelledError, KeyboardInterrupt):
            raise
        except BaseException as error:  # A SystemExit, for example, would end the event loop.
            raise UsageError(f"the handler of {self.command!r} raised {error!r}") from error
        require_time_left()
        return msgspec.Raw(encode_json("result", result))

    def _overran(self, limit: float) -> HandlerTimeout:
        return HandlerTimeout(
            f"the handler of {self.command!r} ran for more than {limit:g} s "
            "(handler_timeout_seconds); do slow work before or after the command"
        )
