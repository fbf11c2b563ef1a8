"""`POST /v1/commands`: from the bytes of a message, or of a batch, to those of the replies."""

import asyncio
import logging
from codecs import BOM_UTF8
from collections.abc import Awaitable, Callable
from contextlib import suppress
from math import inf
from time import monotonic

from msgspec import Struct
from prometheus_client import Counter

from sequencer.api.transports.embedded import EmbeddedTransport
from sequencer.errors import AccessDenied, InvalidInput
from sequencer.processor.command import Answer, Command
from sequencer.processor.group import MAX_COMMANDS
from sequencer.protocol.dispatch import guarded_operation, loggable
from sequencer.protocol.log_reads import LOG_READS
from sequencer.protocol.messages import (
    MAX_BATCH_COMMANDS,
    CommandMessage,
    Sender,
    decode_batch,
    encode_reply,
    read_command,
    read_sender,
)
from sequencer.server.access import Right
from sequencer.server.responses import Response, refusal
from storage_adapters.events.event import UNDECODABLE
from storage_adapters.loggers import logger

Respond = Callable[[Response], None]

_COMMANDS = Counter("sequencer_server_commands_total", "Commands answered", ("name", "outcome"))


class _Started(Struct):
    message: CommandMessage
    #: A future if the command has gone straight to its partition's queue.
    answering: Awaitable[Answer]


class CommandEndpoint:
    def __init__(self, transport: EmbeddedTransport) -> None:
        self._transport = transport
        #: When a command was last answered. While that is recent, the pages slow down.
        self.last_answer_at = -inf
        self._arrived: list[tuple[Right, bytes, Respond]] = []
        self._tasks: set[asyncio.Task[Response]] = set()
        name = transport.processor.environment.settings.name
        self._answered, self._failed = (_COMMANDS.labels(name, each) for each in ("ok", "error"))

    async def answer(self, body: bytes, right: Right, name: str = "") -> Response:
        """With the `name` of a command, from the URL, the body must be one message for it."""
        body = body.removeprefix(BOM_UTF8).lstrip()
        if body.startswith(b"[") and not name:
            return await self._answer_batch(body, right)
        return await self._finish(self._start(body, right, alone=True, name=name))

    def answer_soon(self, right: Right, body: bytes, respond: Respond) -> None:
        if not self._arrived:
            asyncio.get_running_loop().call_soon(self._gather, 0)
        self._arrived.append((right, body, respond))

    def _gather(self, seen: int) -> None:
        """Wait another turn of the loop while requests keep coming, so that more share a write."""
        if seen < len(self._arrived) < MAX_COMMANDS:
            asyncio.get_running_loop().call_soon(self._gather, len(self._arrived))
            return
        arrived, self._arrived = self._arrived, []
        for right, body, respond in arrived:
            self._answer_to(right, body, respond)

    def _answer_to(self, right: Right, body: bytes, respond: Respond) -> None:
        """Like `answer`, but a lone command that goes straight to its queue costs no task."""
        started = self._start(body, right, alone=True) if body.startswith(b"{") else None
        if isinstance(started, Response):
            respond(started)
        elif started and isinstance(queued := started.answering, asyncio.Future):
            queued.add_done_callback(lambda done: respond(self._reply(started.message, done)))
        else:
            work = self._finish(started) if started else self.answer(body, right)
            self._tasks.add(task := asyncio.create_task(work))
            task.add_done_callback(self._tasks.discard)
            task.add_done_callback(
                lambda task: None if task.cancelled() else respond(task.result())
            )

    async def _answer_batch(self, body: bytes, right: Right) -> Response:
        try:
            messages = decode_batch(body)
        except UNDECODABLE as error:
            cause = "nested too deeply" if isinstance(error, RecursionError) else str(error)[:300]
            return refusal(InvalidInput(f"the batch is no JSON array of commands ({cause})"))
        if len(messages) > MAX_BATCH_COMMANDS:
            return refusal(InvalidInput(f"a batch holds up to {MAX_BATCH_COMMANDS} commands"), 413)
        waiting = []
        for message in messages:
            started = self._start(bytes(message), right, alone=False)
            if isinstance(started, _Started) and not asyncio.isfuture(started.answering):
                # It is not in its partition's queue yet, so a later command could overtake it.
                started = await self._finish(started)
            waiting.append(started)
        replies = [(await self._finish(each)).body for each in waiting]
        return Response(b"[%b]" % b",".join(replies))  # type: ignore[arg-type]

    def _start(
        self, text: bytes, right: Right, *, alone: bool, name: str = ""
    ) -> _Started | Response:
        try:
            message, command = read_command(text, name)
        except Exception as error:
            sender = read_sender(text)
            sender.command = name or sender.command
            return self._refuse(sender, error, 400)
        try:
            return _Started(message, self._submit(command, right, alone))
        except Exception as error:
            return self._refuse(message, error)

    def _submit(self, command: Command, right: Right, alone: bool) -> Awaitable[Answer]:
        if not alone and command.name in LOG_READS:
            raise InvalidInput(f"{command.name!r} cannot be part of a batch")
        operation = guarded_operation(self._transport.registry, command, log_reads=True)
        if right is not Right.WRITE and not operation.query:
            raise AccessDenied(f"this token can only read, and {command.name!r} writes")
        return self._transport.send(command, operation)

    async def _finish(self, started: _Started | Response) -> Response:
        if isinstance(started, Response):
            return started
        future = asyncio.ensure_future(started.answering)
        with suppress(Exception):
            await future
        return self._reply(started.message, future)

    def _reply(self, message: CommandMessage, done: asyncio.Future[Answer]) -> Response:
        try:
            answer = done.result()
        except Exception as error:
            return self._refuse(message, error)
        self._answered.inc()
        self.last_answer_at = monotonic()
        return Response(encode_reply(message, answer))

    def _refuse(
        self, sender: CommandMessage | Sender, error: Exception, status: int | None = None
    ) -> Response:
        self._failed.inc()
        withhold = self._transport.registry.withholds_payload(sender.command)
        failure, cause = loggable(error, withhold=withhold)
        level = logging.WARNING if cause else logging.DEBUG
        logger.log(level, "command %r failed: %s", sender.id, failure.message, exc_info=cause)
        return refusal(error, status, sender)
