"""The worker as a member of its consumer group: a `PartitionWorker` for each partition."""

import asyncio
from functools import partial

from prometheus_client import Gauge

from sequencer.errors import LogMismatch, Unavailable
from sequencer.tasks import stop
from sequencer.worker.dispatcher import Dispatcher
from sequencer.worker.partition_worker import PartitionWorker
from storage_adapters.kafka.client.consumer import Consumer
from storage_adapters.kafka.client.partition import BrokerPartition
from storage_adapters.loggers import logger

_COMMIT_INTERVAL_SECONDS = 0.25
_WATCH_INTERVAL_SECONDS = 2.0
# The whole group waits for a handover, so it is short. The next owner answers what is left.
_HANDOVER_SECONDS = 1.0
_SHUTDOWN_SECONDS = 5.0
_PARTITIONS = Gauge("sequencer_worker_partitions", "Partitions that the worker has", ("name",))
_WAITING = Gauge("sequencer_worker_waiting_commands", "Commands fetched, not yet run", ("name",))


class Member:
    def __init__(self, consumer: Consumer, dispatcher: Dispatcher, stopping: asyncio.Event) -> None:
        #: The partitions that were last assigned. The list stays while the group rebalances.
        self.partitions: list[int] = []
        self._consumer = consumer
        self._topic = consumer.topic
        self._dispatcher = dispatcher
        self._stopping = stopping
        self._joined = self._cut_off = False
        self._failure: BaseException | None = None
        self._workers: dict[int, PartitionWorker] = {}
        self._committed: dict[int, int] = {}
        name = dispatcher.processor.environment.settings.name
        _PARTITIONS.labels(name).set_function(lambda: len(self._workers))
        _WAITING.labels(name).set_function(
            lambda: sum(len(worker.waiting) for worker in self._workers.values())
        )

    def obstacles(self) -> list[str]:
        """Why the worker is not ready."""
        if self._stopping.is_set():
            return ["the worker is stopping"]
        if not self._joined:
            return ["the worker is joining its group"]
        found = [
            f"partition {worker.number} {obstacle}"
            for worker in self._workers.values()
            if (obstacle := worker.obstacle)
        ]
        if self._cut_off or any(producer.error for producer in self._dispatcher.producers):
            found.append("the worker cannot reach Kafka")
        return found

    async def serve(self) -> None:
        """Serve until `stopping` is set, or until a failure that a retry cannot mend."""
        self._consumer.join(self._on_assigned, self._on_revoked)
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

    async def _on_revoked(self) -> None:
        self._joined = False
        await self._hand_over(_HANDOVER_SECONDS)

    def _on_assigned(self, numbers: list[int]) -> None:
        processor = self._dispatcher.processor
        if numbers and numbers[-1] >= processor.log.partitions:
            self._fail(LogMismatch(f"{self._topic.where} was given more partitions than the log"))
        if self._stopping.is_set():
            return
        # A partition that stays with this worker keeps its cache, and goes on with its replay.
        processor.keep_only(numbers)
        self.partitions = numbers
        for number in numbers:
            resume = partial(self._resume, number)
            self._workers[number] = PartitionWorker(
                number, self._dispatcher, resume, self._note_end
            )
        self._joined = True
        logger.info("the worker has partitions %s", numbers, extra={"partitions": numbers})

    async def _fetch(self) -> None:
        while True:
            for number, records in (await self._consumer.poll()).items():
                worker = self._workers[number]
                worker.add(records)
                if worker.full:
                    self._consumer.pause(number)

    async def _watch_topic(self) -> None:
        """Notice an outage, or a topic that was created anew. The consumer reports neither."""
        probe = BrokerPartition(self._topic, 0)
        while True:
            await asyncio.sleep(_WATCH_INTERVAL_SECONDS)
            try:
                await probe.end()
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

    def _resume(self, number: int) -> None:
        if self._joined:
            self._consumer.resume(number)

    async def _hand_over(self, seconds: float) -> None:
        await asyncio.gather(*(worker.finish(seconds) for worker in self._workers.values()))
        await self._commit()
        self._workers, self._committed = {}, {}

    async def _keep_committing(self) -> None:
        while True:
            await asyncio.sleep(_COMMIT_INTERVAL_SECONDS)
            await self._commit()

    async def _commit(self) -> None:
        committed = self._committed
        offsets = {
            number: worker.done
            for number, worker in self._workers.items()
            if worker.done is not None and worker.done != committed.get(number)
        }
        # A failed commit is harmless: at worst, the next owner repeats some replies.
        if offsets and await self._consumer.commit(offsets):
            committed.update(offsets)

    def _note_end(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            self._fail(error)

    def _fail(self, error: BaseException) -> None:
        self._failure = self._failure or error
        self._stopping.set()
