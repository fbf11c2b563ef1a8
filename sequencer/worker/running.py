"""Puts a worker together, and takes it apart in the right order."""

import asyncio
from contextlib import AsyncExitStack, suppress
from functools import partial

from sequencer import metrics
from sequencer.app.app import App, registry_of
from sequencer.processor.processor import Processor
from sequencer.processor.settings import Settings
from sequencer.protocol.topics import Topics
from sequencer.recovery.deployment import Deployment
from sequencer.recovery.verify import verifying
from sequencer.worker.dispatcher import Dispatcher
from sequencer.worker.health import serve_health
from sequencer.worker.member import Member
from storage_adapters.kafka.client.consumer import open_consumer
from storage_adapters.loggers import logger
from storage_adapters.ports import Access
from storage_adapters.urls import open_storage


async def run_worker(
    app: App,
    log_url: str,
    store_url: str | None,
    settings: Settings,
    stopping: asyncio.Event,
    *,
    session_timeout_seconds: float,
    health_address: tuple[str, int] | None,
) -> None:
    """Serve until `stopping` is set."""
    topics = Topics(log_url, settings)
    registry = registry_of(app)
    member: Member | None = None

    def obstacles() -> list[str]:
        return member.obstacles() if member else ["the worker is starting"]

    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        if health_address:
            await enter(serve_health(*health_address, obstacles))
        log, store = await enter(open_storage(log_url, store_url, settings.options(Access.CREATE)))
        stack.push_async_callback(topics.close)
        await topics.prepare(log.partitions)
        session_ms = int(session_timeout_seconds * 1000)
        group = f"{settings.name}.workers"
        consumer = await enter(open_consumer(topics.commands, group, session_ms))
        # Closed before the consumer, so that the next owner finds the store flushed.
        processor = Processor(log, store, registry.environment(settings), patient=True)
        stack.push_async_callback(processor.close)
        dispatcher = Dispatcher(processor, registry, topics)
        stack.push_async_callback(dispatcher.close)
        member = Member(consumer, dispatcher, stopping)
        deployment = Deployment(log, store, settings)
        await enter(verifying(deployment, partial(_start_verify, deployment, member)))
        await member.serve()
    logger.info("the worker has stopped")


def _start_verify(deployment: Deployment, member: Member) -> list[int]:
    """Return the partitions to verify, and remove the metrics of all other partitions.

    Their old figures would keep an alarm on after a repair.
    """
    for number in set(range(deployment.log.partitions)).difference(member.partitions):
        for gauge in (metrics.GAPS, metrics.CRITICAL):
            with suppress(KeyError):
                gauge.remove(deployment.settings.name, number)
    return member.partitions
