"""The partitions of one connection, each opened on first use."""

import asyncio
from collections.abc import Container, Iterable
from typing import Any

from msgspec.structs import replace

from sequencer.engine.following.feed import Feed
from sequencer.errors import Closed, UsageError
from sequencer.processor.command import Answer, Command
from sequencer.processor.draft import current_draft
from sequencer.processor.environment import Environment
from sequencer.processor.operations import Operation, ReadValues
from sequencer.processor.partition import Partition
from sequencer.routing import partition_of
from storage_adapters.loggers import logger
from storage_adapters.ports import PLog, Store

_NO_LIMIT = 1_000_000_000


class Processor:
    def __init__(
        self, log: PLog, store: Store, environment: Environment, *, patient: bool = False
    ) -> None:
        """If `patient`, no command is refused as `Busy`, so none can overtake an earlier one.

        The caller must then limit how many it submits.
        """
        self.log = log
        self.store = store
        self.environment = environment
        settings = environment.settings
        self.feed = Feed(log, settings.follow_interval_seconds, settings.timeout_seconds)
        self._partition_environment = environment
        if patient:
            waiting = {"timeout_seconds": _NO_LIMIT, "max_queued_commands": _NO_LIMIT}
            self._partition_environment = replace(
                environment, settings=replace(environment.settings, **waiting)
            )
        self._loop = asyncio.get_running_loop()
        self._closing: set[asyncio.Task[None]] = set()
        self._partitions: dict[int, Partition] = {}
        self._closed = False
        if environment.settings.trust_level == 2:
            logger.warning(
                "trust level 2 overwrites events: with a second writer, numbers can repeat. "
                "Periodic reclaim makes any connection a writer: give all others "
                "reclaim_interval_seconds=0"
            )

    def partition_of(self, workspace: str) -> int:
        return partition_of(workspace, self.log.partitions)

    def require_usable(self) -> None:
        if self._closed:
            raise Closed("the connection is closed")
        if asyncio.get_running_loop() is not self._loop:
            raise UsageError(
                "a connection belongs to the process and the event loop that opened it: connect "
                "again here, or use connect_blocking across threads"
            )
        environment = self._partition_environment
        if (draft := current_draft.get()) and draft.open and draft.environment is environment:
            raise UsageError("a handler would wait for itself on its own connection: use `tx`")

    def partition(self, number: int) -> Partition:
        self.require_usable()
        environment = self._partition_environment
        if number not in self._partitions:
            self._partitions[number] = Partition(number, self.log, self.store, environment)
        return self._partitions[number]

    def submit(self, command: Command, operation: Operation) -> asyncio.Future[Answer]:
        return self.partition(self.partition_of(command.workspace)).submit(command, operation)

    async def read(self, partition: int, keys: Iterable[str]) -> list[Any]:
        """The values of keys, or None for each absent one, as of the end of the log."""
        operation = ReadValues(list(keys), [])
        await self.partition(partition).submit(Command("", "", b"null"), operation)
        return operation.found

    def keep_only(self, numbers: Container[int]) -> None:
        """Flush and close all other partitions, in the background."""
        for number in [number for number in self._partitions if number not in numbers]:
            closing = asyncio.create_task(self._partitions.pop(number).close())
            self._closing.add(closing)
            closing.add_done_callback(self._closing.discard)

    async def close(self) -> None:
        self._closed = True
        self.feed.close()
        closing = (partition.close() for partition in self._partitions.values())
        # A cancellation here would leave tasks behind that retry a closed store for ever.
        await asyncio.shield(asyncio.gather(*closing, *self._closing))
