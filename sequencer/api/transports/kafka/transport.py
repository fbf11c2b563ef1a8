"""Has workers run the commands, and reads events straight from the log's topic."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import AsyncExitStack, aclosing
from typing import TYPE_CHECKING

from sequencer.api.transports.base import Transport
from sequencer.engine.chain import read_events
from sequencer.engine.following.feed import Feed
from sequencer.engine.following.follower import BatchQuery, BatchReply
from sequencer.errors import Closed, UsageError
from sequencer.processor.command import Answer, Command
from sequencer.processor.operations import Operation
from sequencer.processor.settings import Settings
from sequencer.routing import partition_of
from storage_adapters.events.event import Event
from storage_adapters.ports import Access
from storage_adapters.urls import open_log

if TYPE_CHECKING:
    from sequencer.api.transports.kafka.requester import Requester


class KafkaTransport(Transport):
    def __init__(self, log: str, settings: Settings) -> None:
        self._log_url = log
        self._settings = settings
        self._stack = AsyncExitStack()
        self._requester: Requester | None = None
        self._feed: Feed | None = None

    async def open(self) -> None:
        # aiokafka is slow to import, so only a program that opens a client pays for it.
        from sequencer.api.transports.kafka.requester import open_requester

        if self._requester:
            raise UsageError("the client is open already")
        self._requester = await self._stack.enter_async_context(
            open_requester(self._log_url, self._settings)
        )

    async def close(self) -> None:
        self._requester = self._feed = None
        await self._stack.aclose()

    def _opened(self) -> "Requester":
        if self._requester is None:
            raise Closed("the client is not open: use it inside `async with Client(...)`")
        return self._requester

    @property
    def partitions(self) -> int:
        return self._opened().partitions

    def send(self, command: Command, operation: Operation | None) -> asyncio.Future[Answer]:
        return self._opened().send(command)

    async def events(self, workspace: str | None, *, strict: bool) -> AsyncGenerator[Event, None]:
        total = self.partitions
        partitions = range(total) if workspace is None else [partition_of(workspace, total)]
        log = await open_log(self._log_url, self._settings.options(Access.READ))
        try:
            for partition in partitions:
                async with aclosing(read_events(log, partition, strict=strict)) as events:
                    async for event in events:
                        if workspace in (None, event.workspace):
                            yield event
        finally:
            await log.close()

    async def read_batch(self, query: BatchQuery) -> BatchReply:
        """The batch comes straight from the log's topic, so a follower needs no worker."""
        self._opened()
        if self._feed is None:
            log = await open_log(self._log_url, self._settings.options(Access.READ))
            if self._feed is None and self._requester:
                self._stack.push_async_callback(log.close)
                self._feed = Feed(
                    log, self._settings.follow_interval_seconds, self._settings.timeout_seconds
                )
                self._stack.callback(self._feed.close)
            else:  # Meanwhile another follower has opened the feed, or the client has closed.
                await log.close()
            return await self.read_batch(query)
        return await self._feed.read(query, patient=True)
