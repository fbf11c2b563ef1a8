"""Sends each command to a server until it is answered, or its time is up.

A command has one ID for all its copies, so it runs once however many of them arrive. An ID that we
make up comes with a `deadline_ms`. No server runs a copy after that, and the receipt outlives it,
so the ID can be forgotten within minutes, and yet no late copy can find it gone and run again.
"""

import os
import random
from collections import OrderedDict
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping
from contextlib import AsyncExitStack, aclosing
from functools import partial
from http import HTTPStatus
from math import inf
from time import time
from typing import Any, TypeVar

import msgspec
from msgspec import UNSET, Struct
from msgspec.structs import replace

from sequencer.api.settings import ConnectSettings
from sequencer.api.transports.base import ConnectionTransport
from sequencer.api.transports.http.addresses import Address, Keeper, kept_address, parse_addresses
from sequencer.api.transports.http.wire import (
    MAX_WAIT_SECONDS,
    CannotStart,
    HungUp,
    Lost,
    NotSent,
    Wire,
)
from sequencer.app.app import App, registry_of
from sequencer.engine.following.follower import BatchQuery, BatchReply
from sequencer.errors import (
    AccessDenied,
    Busy,
    Closed,
    DeadlinePassed,
    IdempotencyConflict,
    InvalidInput,
    OutcomeUnknown,
    SequencerError,
    StorageError,
    Unavailable,
    UnknownCommand,
)
from sequencer.processor.command import Answer, Command
from sequencer.processor.operations import Operation
from sequencer.protocol.description import ServerDescription
from sequencer.protocol.dispatch import DIRECT
from sequencer.protocol.log_reads import LogPage, LogRead, ReadPLog, ReadWLog
from sequencer.protocol.messages import (
    CommandMessage,
    Reply,
    decode_reply,
    encode,
    error_of,
    message_of,
)
from storage_adapters.clocks import monotonic
from storage_adapters.events.event import UNDECODABLE, Entry, Event, decode_event, digest_of

T = TypeVar("T")

# This is added to a deadline, since a server's clock may differ from our estimate of it.
_CLOCK_SLACK_SECONDS = 30
_FIRST_PAUSE_SECONDS = 0.01
# A try at a kept server may take this much longer than `timeout_seconds`, as for its start.
_KEPT_EXTRA_SECONDS = 10
_NOT_NOW = (NotSent, Busy, Closed, Unavailable)
_IN_DOUBT = (Lost, OutcomeUnknown)
# These errors arise before the server looks for a receipt, so an earlier copy may have run.
_NO_VERDICT = (*_NOT_NOW, *_IN_DOUBT, StorageError, AccessDenied, DeadlinePassed, UnknownCommand)
_MAX_KEYS_IN_DOUBT = 10_000


class _GaveUp(Exception):
    """No server has answered in time."""


class _Doubt(Struct, gc=False):
    """What the unanswered copies of a command may have done, and may still do."""

    may_have_run: bool = False
    #: Until this monotonic time, a stalled server or a proxy may still hold a copy.
    held_until: float = -inf

    def outweighs(self, refusal: SequencerError, sent_at: float) -> bool:
        """Whether the outcome stays unknown although the latest copy was refused.

        A refusal leaves no receipt, so a copy that is still held may succeed after it.
        """
        if isinstance(refusal, IdempotencyConflict):  # The key has a receipt, which stops any copy.
            return False
        return sent_at < self.held_until or (self.may_have_run and isinstance(refusal, _NO_VERDICT))


class HttpTransport(ConnectionTransport):
    def __init__(self, server: str | Keeper, given: Mapping[str, Any], wire: Wire) -> None:
        self._settings = settings = ConnectSettings.parse(given)
        self._keeper = server if isinstance(server, Keeper) else None
        if isinstance(server, Keeper):
            self._addresses = [kept_address(server)]
            # The server has our settings, so it answers in time unless it is frozen, which its
            # keeper finds out. Giving up sooner would only turn its `Busy` into doubt.
            self._try_seconds = settings.timeout_seconds + _KEPT_EXTRA_SECONDS
        else:
            self._addresses = parse_addresses(server, settings, with_name="name" in given)
            # A server that does not answer must leave time to try the other servers.
            self._try_seconds = min(
                settings.storage_timeout_seconds, settings.timeout_seconds / len(self._addresses)
            )
        self._try_seconds = min(self._try_seconds, MAX_WAIT_SECONDS)
        self._current = 0
        self._wire = wire
        self._lead_seconds = settings.timeout_seconds + _CLOCK_SLACK_SECONDS
        # These commands, by workspace and key, ended with an unknown outcome. A caller who repeats
        # one must not be told that no number was used.
        self._doubts: OrderedDict[tuple[str, object], _Doubt] = OrderedDict()
        self._closed = False
        self.resources = AsyncExitStack()
        self.resources.push_async_callback(self._close)

    @property
    def partitions(self) -> int:
        return self._wire.partitions

    async def open(self, app: App | None) -> None:
        try:
            registry = registry_of(app)
            (await self._describe()).require_app(registry)
        except BaseException:
            await self.resources.aclose()
            raise
        if self._keeper:
            self._keeper.has_served = True

    async def send(self, command: Command, operation: Operation | None) -> Answer:
        direct = command.name in DIRECT
        repeatable = direct or (operation is not None and operation.query)
        message = message_of(command)
        if command.key is None:
            self._give_id(message)
        else:
            message.correlation_id = 1  # Only then does the reply say whether it is `fresh`.
        workspace = None if direct else command.workspace
        post = partial(self._post, message, workspace)
        doubt = None
        if not repeatable:
            doubt = self._doubts.get((command.workspace, command.key)) or _Doubt()
        try:
            try:
                reply = await self._persist(post, doubt)
            except DeadlinePassed:
                # No copy has run. A clock has jumped, so read the server's time again.
                await self._describe()
                self._give_id(message)
                reply = await self._persist(post, doubt)
        except _GaveUp as cause:
            raise Busy(f"{cause}; retry in 1 s") from None
        except OutcomeUnknown as cause:
            if doubt:
                self._remember(command.workspace, message.id, doubt)
            soon = "" if command.key else " within 5 minutes"
            raise OutcomeUnknown(
                f"the command may have run, or may still run ({cause}); repeat it{soon} with "
                f"idempotency_key={message.id!r} to get the true answer"
            ) from None
        except BaseException as error:
            interrupted = not isinstance(error, SequencerError)
            if interrupted and doubt and command.key is not None:
                seconds = self._settings.timeout_seconds + _CLOCK_SLACK_SECONDS
                self._remember(command.workspace, command.key, _Doubt(True, monotonic() + seconds))
            raise
        if doubt and doubt.may_have_run:
            self._doubts.pop((command.workspace, command.key), None)
        if reply.plog_offset is UNSET or reply.wlog_offset is UNSET:
            return Answer(bytes(reply.result))
        return Answer(bytes(reply.result), (reply.plog_offset, reply.wlog_offset), reply.fresh)

    async def events(self, workspace: str | None, *, strict: bool) -> AsyncGenerator[Event, None]:
        read = ReadPLog(strict) if workspace is None else ReadWLog(strict)
        async with aclosing(self._pages(workspace or "*", read)) as pages:
            async for page in pages:
                for data in page.events:
                    yield decode_event(Entry(0, bytes(data), ""))

    async def wlog(
        self, workspace: str, first: int, last: int | None
    ) -> AsyncGenerator[tuple[int, Entry], None]:
        async with aclosing(self._pages(workspace, ReadWLog(first=first, last=last))) as pages:
            async for page in pages:
                for data in map(bytes, page.events):
                    offset = decode_event(Entry(0, data, "")).offset
                    yield page.partition, Entry(offset, data, digest_of(data))

    async def read_batch(self, query: BatchQuery) -> BatchReply:
        query = replace(query, wait_seconds=min(query.wait_seconds, self._try_seconds / 2))
        try:
            answer = await self.send(Command("*", query.name, encode(query)), None)
        except Busy as error:  # A follower expects `Unavailable` when the log is out of reach.
            raise Unavailable(str(error)) from None
        return msgspec.json.decode(answer.result, type=BatchReply)

    async def _close(self) -> None:
        self._closed = True
        await self._wire.close()

    async def _pages(self, workspace: str, read: LogRead) -> AsyncGenerator[LogPage[Any], None]:
        payload: object = read
        while payload is not None:
            answer = await self.send(Command(workspace, read.name, encode(payload)), None)
            page = msgspec.json.decode(answer.result, type=LogPage[Any])
            yield page
            payload = page.next

    def _remember(self, workspace: str, key: object, doubt: _Doubt) -> None:
        self._doubts[workspace, key] = doubt
        if len(self._doubts) > _MAX_KEYS_IN_DOUBT:
            self._doubts.popitem(last=False)

    def _give_id(self, message: CommandMessage) -> None:
        message.deadline_ms = deadline_ms = int((time() + self._lead_seconds) * 1000)
        # The ID starts with the time, so that a store adds receipts at one end of its index. The
        # rest comes from the kernel each time, so that a forked or cloned process repeats no ID.
        message.id = f"{deadline_ms:x}{os.urandom(10).hex()}"

    async def _describe(self) -> ServerDescription:
        async def ask(address: Address, seconds: float) -> ServerDescription:
            status, body = await self._wire.exchange(address, address.describe, seconds)
            try:
                return msgspec.json.decode(body, type=ServerDescription)
            except UNDECODABLE:
                if status == HTTPStatus.NO_CONTENT:
                    raise _no_server(address, status) from None
                raise _failure(address, status, body) from None

        try:
            found = await self._persist(ask, None)
        except _GaveUp as cause:
            advice = "" if self._keeper else "; is `sequencer serve` running there?"
            raise Unavailable(f"{cause}{advice}") from None
        self._wire.partitions = found.partitions
        ahead_seconds = found.time_ms / 1000 - time()
        self._lead_seconds = ahead_seconds + self._settings.timeout_seconds + _CLOCK_SLACK_SECONDS
        return found

    async def _post(
        self, message: CommandMessage, workspace: str | None, address: Address, seconds: float
    ) -> Reply:
        status, body = await self._wire.post(address, encode(message), seconds, workspace)
        try:
            reply = decode_reply(body)
        except UNDECODABLE:
            reply = None
        if reply and reply.ok and reply.id == message.id:
            return reply
        raise _failure(address, status, body)

    async def _persist(
        self, attempt: Callable[[Address, float], Awaitable[T]], doubt: _Doubt | None
    ) -> T:
        """Try the servers in turn. A lost answer is noted in `doubt`, and ends in `OutcomeUnknown`.

        `doubt` is None for a request that may run any number of times.
        """
        if self._closed:
            raise Closed("the connection is closed")
        seconds, deadline = self._try_seconds, monotonic() + self._settings.timeout_seconds
        tries, pause_seconds = 0, _FIRST_PAUSE_SECONDS
        while True:
            index, sent_at = self._current, monotonic()
            address = self._addresses[index]
            try:
                return await attempt(address, seconds)
            except (*_NOT_NOW, *_IN_DOUBT) as error:
                if doubt and isinstance(error, _IN_DOUBT):
                    doubt.may_have_run = True
                    if not isinstance(error, HungUp):
                        doubt.held_until = max(doubt.held_until, deadline + _CLOCK_SLACK_SECONDS)
                said = "says: " if isinstance(error, SequencerError) else ""
                cause = f"{address.url} {said}{str(error).removesuffix('; retry in 1 s')}"
            except CannotStart as failure:
                if doubt and doubt.may_have_run:
                    raise OutcomeUnknown(f"{address.url} cannot start again: {failure}") from None
                raise failure.args[0] from None
            except SequencerError as error:
                if doubt and doubt.outweighs(error, sent_at):
                    raise OutcomeUnknown(f"a later copy was refused: {error}") from None
                raise
            self._current = (index + 1) % len(self._addresses)
            tries += 1
            if tries % len(self._addresses) == 0 and not self._closed:
                pause_seconds = min(2 * pause_seconds, self._settings.retry_interval_seconds)
                pause = random.uniform(pause_seconds / 2, pause_seconds)
                await self._wire.pause(max(0, min(pause, deadline - monotonic())))
            seconds = min(self._try_seconds, deadline - monotonic())
            if self._keeper and seconds > 0:
                seconds = self._try_seconds
            # A copy with no time for its answer would only turn a clear refusal into doubt.
            if seconds < self._try_seconds / 10 or self._closed:
                if doubt and doubt.may_have_run:
                    raise OutcomeUnknown(cause)
                raise Closed("the connection was closed first") if self._closed else _GaveUp(cause)


def _failure(address: Address, status: int, body: bytes) -> Exception:
    """The error to raise for a response that is not the expected answer."""
    try:
        if failure := decode_reply(body).error:
            return error_of(failure)
    except UNDECODABLE:
        pass
    if status in (401, 403):
        return AccessDenied(f"{address.url} refuses access, with status {status}")
    if status in (408, 429):
        return NotSent(f"answered with status {status}")
    if status == 413:
        return InvalidInput(f"the command is too large for a proxy at {address.url}")
    if 300 <= status < 500:
        return _no_server(address, status)
    return Lost(f"answered with status {status}, but not with the reply")


def _no_server(address: Address, status: int) -> StorageError:
    return StorageError(f"{address.url} is no sequencer server: it gave status {status}")
