"""The worker as a member of its consumer group: a lane for each partition that it is given."""

import asyncio
import logging
from collections.abc import Collection
from functools import partial
from typing import Any

from aiokafka import ConsumerRebalanceListener, TopicPartition
from prometheus_client import Gauge

from sequencer.engine.flusher import stop
from sequencer.worker.consumers import poll
from sequencer.worker.desk import Desk
from sequencer.worker.lane import Lane
from storage_adapters.errors import LogMismatch, Unavailable
from storage_adapters.kafka.broker_tape import BrokerTape
from storage_adapters.kafka.failures import DRIVER_ERRORS
from storage_adapters.kafka.topic import Topic

_COMMIT_INTERVAL_SECONDS = 0.25
_COMMIT_SECONDS = 2.0
_WATCH_INTERVAL_SECONDS = 2.0
# The whole group waits for a handover. What is unanswered by then goes to the next owner.
_HANDOVER_SECONDS = 1.0
_SHUTDOWN_SECONDS = 5.0
_PARTITIONS = Gauge("sequencer_worker_partitions", "Partitions that the worker has", ("name",))
_WAITING = Gauge("sequencer_worker_waiting_commands", "Commands fetched, not yet run", ("name",))

logger = logging.getLogger("sequencer")


class Member(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, consumer: Any, topic: Topic, desk: Desk, stopping: asyncio.Event) -> None:
        #: The latest assignment, also while the group rebalances.
        self.partitions: list[int] = []
        self._consumer = consumer
        self._topic = topic
        self._desk = desk
        self._stopping = stopping
        self._joined = self._cut_off = False
        self._failure: BaseException | None = None
        self._lanes: dict[Any, Lane] = {}
        self._committed: dict[Any, int] = {}
        name = desk.processor.environment.settings.name
        _PARTITIONS.labels(name).set_function(lambda: len(self._lanes))
        _WAITING.labels(name).set_function(
            lambda: sum(len(lane.waiting) for lane in self._lanes.values())
        )

    def obstacles(self) -> list[str]:
        """Why the worker is not ready."""
        if self._stopping.is_set():
            return ["the worker is stopping"]
        if not self._joined:
            return ["the worker is joining its group"]
        found = [
            f"partition {lane.number} {obstacle}"
            for lane in self._lanes.values()
            if (obstacle := lane.obstacle)
        ]
        if self._cut_off or any(outbox.error for outbox in self._desk.outboxes):
            found.append("the worker cannot reach Kafka")
        return found

    async def serve(self) -> None:
        """Until `stopping` is set, or something fails that waiting will not mend."""
        self._consumer.subscribe([self._topic.name], listener=self)
        chores = (self._fetch(), self._keep_committing(), self._watch_topic())
        tasks = [asyncio.create_task(chore, name="sequencer-member") for chore in chores]
        for task in tasks:
            task.add_done_callback(self._note_end)
        try:
            await self._stopping.wait()
        finally:
            self._stopping.set()
            for task in tasks:
                await stop(task)
            await self._hand_over(_SHUTDOWN_SECONDS)
        if self._failure:
            raise self._failure

    async def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        self._joined = False
        await self._hand_over(_HANDOVER_SECONDS)

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        processor = self._desk.processor
        numbers = sorted(place.partition for place in assigned)
        if numbers and numbers[-1] >= processor.log.partitions:
            self._fail(LogMismatch(f"{self._topic.where} was given more partitions than the log"))
        if self._stopping.is_set():
            return
        # A partition that stays keeps its memory, and goes on with its replay.
        processor.keep_only(numbers)
        self.partitions = numbers
        for number in numbers:
            place = TopicPartition(self._topic.name, number)
            resume = partial(self._resume, place)
            self._lanes[place] = Lane(number, self._desk, resume, self._note_end)
        self._joined = True
        logger.info("the worker has partitions %s", numbers, extra={"partitions": numbers})

    async def _fetch(self) -> None:
        while True:
            for place, records in (await poll(self._consumer, self._topic)).items():
                lane = self._lanes[place]
                lane.add(records)
                if lane.full:
                    self._consumer.pause(place)
            await asyncio.sleep(0)  # A poll that finds records does not yield.

    async def _watch_topic(self) -> None:
        """The consumer is silent about an outage, and follows a topic that was made anew."""
        tape = BrokerTape(self._topic, 0)
        while True:
            await asyncio.sleep(_WATCH_INTERVAL_SECONDS)
            try:
                await tape.end()
                self._cut_off = False
            except Unavailable as error:
                if not self._cut_off:
                    logger.warning("the worker waits for Kafka: %s", error)
                self._cut_off = True
            except LogMismatch as error:
                raise LogMismatch(
                    f"{self._topic.where} was deleted, made anew or given more partitions. The "
                    "log is not affected: start the worker again"
                ) from error

    def _resume(self, place: Any) -> None:
        if self._joined:
            self._consumer.resume(place)

    async def _hand_over(self, seconds: float) -> None:
        await asyncio.gather(*(lane.finish(seconds) for lane in self._lanes.values()))
        await self._commit()
        self._lanes, self._committed = {}, {}

    async def _keep_committing(self) -> None:
        while True:
            await asyncio.sleep(_COMMIT_INTERVAL_SECONDS)
            await self._commit()

    async def _commit(self) -> None:
        committed = self._committed
        offsets = {
            place: lane.done
            for place, lane in self._lanes.items()
            if lane.done is not None and lane.done != committed.get(place)
        }
        if not offsets:
            return
        try:
            async with asyncio.timeout(_COMMIT_SECONDS):
                await self._consumer.commit(offsets)
            committed.update(offsets)
        except DRIVER_ERRORS as error:  # Costs only some repeated replies.
            logger.info("offsets were not committed: %r", error)

    def _note_end(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            self._fail(error)

    def _fail(self, error: BaseException) -> None:
        self._failure = self._failure or error
        self._stopping.set()
