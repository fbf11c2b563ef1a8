"""Starts, polls and stops aiokafka's consumer, with deadlines and this library's errors."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaConsumer

from storage_adapters.kafka.failures import DRIVER_ERRORS, is_passing, translate
from storage_adapters.kafka.settings import Settings as Brokers
from storage_adapters.kafka.topic import Topic

_POLL_RECORDS = 2000
_POLL_MS = 1000
# A partition that is resumed waits for the fetch that is under way.
_FETCH_WAIT_MS = 100
_RETRY_SECONDS = 0.5

logger = logging.getLogger("sequencer")


@asynccontextmanager
async def open_consumer(brokers: Brokers, topic: Topic, **options: Any) -> AsyncIterator[Any]:
    consumer = AIOKafkaConsumer(
        bootstrap_servers=brokers.bootstrap_servers,
        client_id="plog-sequencer",
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        fetch_max_wait_ms=_FETCH_WAIT_MS,
        **brokers.security,
        **options,
    )
    try:
        try:
            async with asyncio.timeout(topic.timeout_seconds):
                await consumer.start()
        except DRIVER_ERRORS as error:
            raise translate(error, topic.where) from error
        yield consumer
    finally:
        # As a task, because `stop` can end in the cancellation of one of the driver's own tasks.
        stopping = asyncio.create_task(consumer.stop())
        await asyncio.wait([stopping], timeout=topic.timeout_seconds)
        if not stopping.cancel() and not stopping.cancelled():
            with suppress(*DRIVER_ERRORS):
                stopping.result()


async def poll(consumer: Any, topic: Topic) -> dict[Any, list[Any]]:
    """The next records by partition, maybe none. Raises only where waiting will not help."""
    try:
        return dict(await consumer.getmany(timeout_ms=_POLL_MS, max_records=_POLL_RECORDS))
    except DRIVER_ERRORS as error:
        if not is_passing(error):
            raise translate(error, topic.where) from error
        logger.warning("%s", translate(error, topic.where))
        await asyncio.sleep(_RETRY_SECONDS)
        return {}
