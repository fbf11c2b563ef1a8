"""Whether every partition serves, found out by asking each one a query."""

import asyncio

from sequencer.errors import SequencerError
from sequencer.processor.processor import Processor

_WAIT_SECONDS = 0.8


class Readiness:
    def __init__(self, processor: Processor) -> None:
        self._processor = processor
        # Each partition has at most one query waiting, however often somebody asks.
        self._probes: dict[int, asyncio.Task[str | None]] = {}

    async def obstacles(self) -> list[str]:
        for number in range(self._processor.log.partitions):
            if number not in self._probes or self._probes[number].done():
                self._probes[number] = asyncio.create_task(self._probe(number))
        probes = self._probes.copy()
        await asyncio.wait(probes.values(), timeout=_WAIT_SECONDS)
        found = (
            probe.result() if probe.done() else f"partition {number} is replaying or held up"
            for number, probe in probes.items()
        )
        return list(filter(None, found))

    async def _probe(self, number: int) -> str | None:
        try:
            await self._processor.read(number, [])
        except SequencerError as error:
            # This page needs no token, so it shows only the error's code. The message is logged.
            return f"partition {number} does not serve: {error.code}"
        return None
