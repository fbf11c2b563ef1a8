"""Requests from an event loop. Each partition's commands travel in order, in batches."""

import asyncio
from collections import deque
from contextvars import Context
from http import HTTPStatus
from typing import cast

from msgspec import Struct

from sequencer.api.transports.http.addresses import Address, Keeper
from sequencer.api.transports.http.wire import (
    MAX_IDLE_SECONDS,
    WATCH_SECONDS,
    Lost,
    NotSent,
    Response,
    Wire,
    connect_failure,
    is_readable,
)
from sequencer.errors import Busy, UsageError
from sequencer.protocol.messages import MAX_BATCH_COMMANDS, MAX_BODY_BYTES, decode_batch
from sequencer.routing import partition_of
from sequencer.tasks import CLOSE_SECONDS
from storage_adapters.clocks import monotonic
from storage_adapters.events.event import UNDECODABLE


class _Link(asyncio.Protocol):
    """One connection to a server, which carries one request at a time."""

    transport: asyncio.Transport
    idle_since = 0.0
    _waiting: tuple[Response, asyncio.Future[Response]] | None = None

    def __init__(self) -> None:
        self.closed = asyncio.get_running_loop().create_future()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def is_usable(self) -> bool:
        if self.transport.is_closing() or monotonic() >= self.idle_since + MAX_IDLE_SECONDS:
            return False
        # The event loop may not have run since the other end closed the connection.
        link = self.transport.get_extra_info("socket")
        return link is not None and link.fileno() >= 0 and not is_readable(link.fileno())

    def ask(self, request: bytes) -> asyncio.Future[Response]:
        future: asyncio.Future[Response] = asyncio.get_running_loop().create_future()
        self._waiting = (Response(), future)
        if self.closed.done():
            self.data_received(b"")
        else:
            self.transport.write(request)
        return future

    def data_received(self, data: bytes) -> None:
        if self._waiting is None or self._waiting[1].done():
            self.transport.abort()
            return
        response, future = self._waiting
        try:
            if response.feed(data):
                future.set_result(response)
        except Lost as error:
            future.set_exception(error)

    def connection_lost(self, error: Exception | None) -> None:
        self.closed.set_result(None)
        if self._waiting and not self._waiting[1].done():
            self.data_received(b"")


class _Waiting(Struct):
    message: bytes
    due: float
    future: asyncio.Future[tuple[int, bytes]]
    sent: bool = False


class AsyncWire(Wire):
    def __init__(self, max_waiting: int) -> None:
        self._max_waiting = max_waiting
        self._loop = asyncio.get_running_loop()
        self._links: set[_Link] = set()
        self._idle: dict[Address, list[_Link]] = {}
        # Each server and partition has its own queue, so a stalled partition delays no other.
        self._queues: dict[tuple[Address, int], deque[_Waiting]] = {}
        #: It shrinks when a proxy refuses a batch as too large.
        self._max_batch_bytes = MAX_BODY_BYTES
        self._senders: set[asyncio.Task[None]] = set()
        self._closed = False

    async def exchange(self, address: Address, request: bytes, seconds: float) -> tuple[int, bytes]:
        self._require_own_loop()
        due = self._loop.time() + seconds
        return await self._ask(address, await self._link_to(address, due), request, due)

    async def post(
        self, address: Address, message: bytes, seconds: float, workspace: str | None
    ) -> tuple[int, bytes]:
        if workspace is None:
            return await super().post(address, message, seconds, workspace)
        self._require_own_loop()
        lane = (address, partition_of(workspace, self.partitions))
        if (queue := self._queues.get(lane)) is None:
            queue = self._queues[lane] = deque()
            sender = asyncio.create_task(self._send_all(lane), context=Context())
            self._senders.add(sender)
            sender.add_done_callback(self._senders.discard)
        elif len(queue) >= self._max_waiting:
            raise Busy(f"{len(queue):,} commands wait to be sent; retry in 1 s")
        waiting = _Waiting(message, self._loop.time() + seconds, self._loop.create_future())
        queue.append(waiting)
        timer = self._loop.call_at(waiting.due, _give_up, waiting, "gave no answer in time")
        try:
            return await waiting.future
        finally:
            timer.cancel()

    async def pause(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def close(self) -> None:
        if self._senders:
            await asyncio.wait(self._senders, timeout=CLOSE_SECONDS)
        self._closed = True
        for sender in self._senders:
            sender.cancel()
        for link in self._links:
            link.transport.abort()
        if ending := [*self._senders, *(link.closed for link in self._links)]:
            await asyncio.wait(ending)

    def _require_own_loop(self) -> None:
        if asyncio.get_running_loop() is not self._loop:
            raise UsageError(
                "a connection belongs to the process and the event loop that opened it: connect "
                "again here, or use connect_blocking across threads"
            )

    async def _send_all(self, lane: tuple[Address, int]) -> None:
        """Send one request at a time. The commands that arrive meanwhile form the next batch."""
        queue = self._queues[lane]
        batch: list[_Waiting] = []
        try:
            while batch := _next_batch(queue, self._max_batch_bytes):
                try:
                    queue.extendleft(reversed(await self._send(lane[0], batch)))
                except Exception as error:
                    for waiting in batch:
                        if not waiting.future.done():
                            waiting.future.set_exception(type(error)(*error.args))
        finally:
            del self._queues[lane]
            for waiting in (*batch, *queue):
                _give_up(waiting, "had not answered when the connection was closed")

    async def _send(self, address: Address, batch: list[_Waiting]) -> list[_Waiting]:
        """Returns the commands that must be sent again, in smaller batches."""
        due = max(waiting.due for waiting in batch)
        link = await self._link_to(address, due)
        # A command that timed out while we connected has raised `NotSent`, so it must not be sent.
        batch = [waiting for waiting in batch if not waiting.future.done()]
        for waiting in batch:
            waiting.sent = True
        messages = b"[%b]" % b",".join(waiting.message for waiting in batch)
        status, body = await self._ask(address, link, address.post(messages), due)
        if status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE and len(batch) > 1:
            self._max_batch_bytes = min(self._max_batch_bytes, len(messages) // 2)
            for waiting in batch:
                waiting.sent = False
            return batch
        try:
            replies = [bytes(reply) for reply in decode_batch(body)]
        except UNDECODABLE:
            replies = [body] * len(batch)  # The request was refused as a whole.
        if len(replies) != len(batch):
            raise Lost("sent the wrong number of replies")
        for waiting, reply in zip(batch, replies, strict=True):
            if not waiting.future.done():
                waiting.future.set_result((status, reply))
        return []

    async def _ask(
        self, address: Address, link: _Link, request: bytes, due: float
    ) -> tuple[int, bytes]:
        reusable, answer = False, link.ask(request)
        try:
            async with asyncio.timeout_at(due):
                if isinstance(address.place, Keeper):
                    while not (await asyncio.wait([answer], timeout=WATCH_SECONDS))[0]:
                        await asyncio.to_thread(address.place.end_if_frozen)
                response = await answer
            reusable = response.reusable and not link.transport.get_write_buffer_size()
        except (OSError, Lost) as error:
            # Whatever has cut this connection off has probably cut off the idle ones too.
            for idle in self._idle.pop(address, ()):
                idle.transport.abort()
            if isinstance(error, Lost):
                raise
            raise Lost(f"gave no answer: {str(error) or 'timed out'}") from None
        finally:
            if not (answer.cancel() or answer.cancelled()):
                answer.exception()  # Otherwise asyncio would log an error that came too late.
            if reusable:
                link.idle_since = monotonic()
                self._idle.setdefault(address, []).append(link)
            else:
                link.transport.abort()
        return response.status, response.body

    async def _link_to(self, address: Address, due: float) -> _Link:
        idle = self._idle.get(address)
        while idle:
            link = idle.pop()
            if link.is_usable():
                return link
            link.transport.abort()
        try:
            async with asyncio.timeout_at(due):
                if isinstance(place := address.place, Keeper):
                    # The keeper gives up first, so that its error can say why.
                    place = await asyncio.to_thread(place.find, 0.9 * (due - self._loop.time()))
                if isinstance(place, str):
                    _, link = await self._loop.create_unix_connection(_Link, place)
                else:
                    _, link = await self._loop.create_connection(_Link, *place, ssl=address.tls)
        except (OSError, UnicodeError) as error:
            raise connect_failure(address, error) from None
        if self._closed:
            link.transport.abort()
            raise NotSent("was not asked")
        self._links.add(link)
        link.closed.add_done_callback(lambda _: self._links.discard(link))
        return link


def _next_batch(queue: deque[_Waiting], max_bytes: int) -> list[_Waiting]:
    batch: list[_Waiting] = []
    size_bytes = 1
    while queue and len(batch) < MAX_BATCH_COMMANDS:
        if queue[0].future.done():
            queue.popleft()
            continue
        size_bytes += len(queue[0].message) + 1
        if batch and size_bytes > max_bytes:
            break
        batch.append(queue.popleft())
    return batch


def _give_up(waiting: _Waiting, why: str) -> None:
    if not waiting.future.done():
        waiting.future.set_exception(Lost(why) if waiting.sent else NotSent(why))
