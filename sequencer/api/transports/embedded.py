"""Runs the commands in this process, on a command processor of its own."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import AsyncExitStack, aclosing

from msgspec.structs import replace

from sequencer.api.transports.base import ConnectionTransport
from sequencer.app.app import App, registry_of
from sequencer.app.handlers import RunHandler
from sequencer.app.registry import Registry
from sequencer.documents.issuing import IssueNumber, NextSequence
from sequencer.documents.reclaiming import FirstReclaim, reclaim_periodically
from sequencer.documents.reservations import ReserveNumber
from sequencer.engine.chain import read_events
from sequencer.engine.following.follower import BatchQuery, BatchReply
from sequencer.processor.command import Answer, Command
from sequencer.processor.operations import Operation
from sequencer.processor.processor import Processor
from sequencer.processor.settings import Settings
from sequencer.processor.wlog import read_wlog
from sequencer.protocol.direct import Direct
from sequencer.protocol.dispatch import operation_for
from sequencer.recovery.deployment import Deployment
from sequencer.recovery.verify import verifying
from sequencer.tasks import stop
from storage_adapters.events.event import Entry, Event
from storage_adapters.ports import Access
from storage_adapters.urls import open_storage

_MAY_TAKE_A_DOCUMENT_NUMBER = frozenset({IssueNumber, NextSequence, ReserveNumber, RunHandler})


class EmbeddedTransport(ConnectionTransport):
    def __init__(
        self, processor: Processor, registry: Registry, first_reclaim: FirstReclaim | None = None
    ) -> None:
        self.processor = processor
        self.registry = registry
        self._first_reclaim = first_reclaim
        self.resources = AsyncExitStack()

    @property
    def partitions(self) -> int:
        return self.processor.log.partitions

    def send(self, command: Command, operation: Operation | None) -> Awaitable[Answer]:
        operation = operation or operation_for(self.registry, command)
        if isinstance(operation, Direct):
            return operation.answer(self.processor, command.workspace)
        first = self._first_reclaim
        if first and type(operation) in _MAY_TAKE_A_DOCUMENT_NUMBER and first.is_due(command):
            return first.submit_after(command, operation)
        return self.processor.submit(command, operation)

    async def events(self, workspace: str | None, *, strict: bool) -> AsyncGenerator[Event, None]:
        if workspace is not None:
            async with aclosing(read_wlog(self.processor, workspace, strict=strict)) as wlog:
                async for _, event in wlog:
                    yield event
            return
        log = self.processor.log
        for partition in range(log.partitions):
            async with aclosing(read_events(log, partition, strict=strict)) as events:
                async for event in events:
                    yield event

    async def wlog(
        self, workspace: str, first: int, last: int | None
    ) -> AsyncGenerator[tuple[int, Entry], None]:
        partition = self.processor.partition_of(workspace)
        async with aclosing(read_wlog(self.processor, workspace, first, last)) as events:
            async for entry, _ in events:
                yield partition, entry

    async def read_batch(self, query: BatchQuery) -> BatchReply:
        self.processor.require_usable()
        return await self.processor.feed.read(query, patient=True)


async def open_embedded(
    access: Access,
    log: str,
    store: str | None,
    app: App | None,
    settings: Settings,
    on_turn_wait: Callable[[float, float], None] | None = None,
) -> EmbeddedTransport:
    registry = registry_of(app)
    environment = registry.environment(settings, read_only=access is Access.READ)
    environment = replace(environment, on_turn_wait=on_turn_wait)
    async with AsyncExitStack() as stack:
        storage = open_storage(log, store, settings.options(access))
        processor = Processor(*await stack.enter_async_context(storage), environment)
        stack.push_async_callback(processor.close)
        first_reclaim = None
        if settings.reclaim_interval_seconds and not environment.read_only:
            first_reclaim = FirstReclaim(processor)
            stack.push_async_callback(first_reclaim.close)
            reclaiming = reclaim_periodically(processor, lambda: range(processor.log.partitions))
            stack.push_async_callback(stop, asyncio.create_task(reclaiming))
        deployment = Deployment(processor.log, processor.store, settings)
        await stack.enter_async_context(
            verifying(deployment, lambda: range(deployment.log.partitions))
        )
        transport = EmbeddedTransport(processor, registry, first_reclaim)
        transport.resources = stack.pop_all()
        return transport
