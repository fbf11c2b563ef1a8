"""The partitions of one connection, each opened on first use."""

import asyncio
import logging
from collections.abc import Iterable
from typing import Any

from sequencer.errors import Closed, UsageError
from sequencer.processor.call import Answer, Call, Request
from sequencer.processor.handlers import current_draft
from sequencer.processor.partition import Partition
from sequencer.processor.requests import ReadValues
from sequencer.processor.rules import Rules
from sequencer.routing import partition_of
from storage_adapters.ports import PLog, Store

logger = logging.getLogger("sequencer")


class Processor:
    def __init__(self, log: PLog, store: Store, rules: Rules) -> None:
        self.log = log
        self.store = store
        self.rules = rules
        self._loop = asyncio.get_running_loop()
        self._partitions: dict[int, Partition] = {}
        self._closed = False
        if rules.settings.trust_level == 2:
            logger.warning(
                "trust level 2 overwrites events: with a second writer, numbers can repeat"
            )

    def partition_of(self, workspace: str) -> int:
        return partition_of(workspace, self.log.partitions)

    def partition(self, number: int) -> Partition:
        if self._closed:
            raise Closed("the connection is closed")
        if asyncio.get_running_loop() is not self._loop:
            raise UsageError(
                "a connection belongs to the process and the event loop that opened it: connect "
                "again here, or use connect_blocking across threads"
            )
        if (draft := current_draft.get()) and draft.open and draft.group.rules is self.rules:
            raise UsageError("a handler would wait for itself on its own connection: use `tx`")
        if number not in self._partitions:
            self._partitions[number] = Partition(number, self.log, self.store, self.rules)
        return self._partitions[number]

    def submit(self, call: Call, request: Request) -> asyncio.Future[Answer]:
        return self.partition(self.partition_of(call.workspace)).submit(call, request)

    async def read(self, partition: int, keys: Iterable[str]) -> list[Any]:
        """The values of keys, or None for each absent one, as of the end of the log."""
        request = ReadValues(list(keys), [])
        await self.partition(partition).submit(Call("", "", b"null"), request)
        return request.found

    async def close(self) -> None:
        self._closed = True
        await asyncio.gather(*(partition.close() for partition in self._partitions.values()))
