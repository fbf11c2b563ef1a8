"""Ends a log that has moved, so that it and its copy never both issue."""

import re
from contextlib import suppress

from sequencer.engine.chain import Chain
from sequencer.errors import Busy, LogSealed
from sequencer.recovery.appender import Appender, operator_event
from storage_adapters.events.event import note_of
from storage_adapters.events.notes import Seal
from storage_adapters.loggers import logger
from storage_adapters.ports import PLog
from storage_adapters.urls import place_of

_ATTEMPTS = 100


def name_successor(url: str, name: str) -> str:
    """The wording differs from that of version 0.1, whose seals are compared more loosely."""
    return f"{place_of(url)}, under the name {name}"


async def seal(log: PLog, successor: str) -> None:
    """End every partition, used or not, with a seal. A writer's next append loses to it."""
    for partition in range(log.partitions):
        await _seal(log, partition, successor)
    logger.warning("the log at %s is sealed; it has moved to %s", log.address, successor)


async def successor_of(log: PLog, partition: int) -> str | None:
    """Where a sealed partition has moved. Of two copies that seal at once, the first wins."""
    chain, successor = Chain(log, partition), None
    head = await log.head(partition)
    for offset in range(head.offset - 1, 0, -1):
        entry = await chain.entry(offset, head.position)
        if not (entry and isinstance(note := note_of(entry), Seal)):
            break
        successor = note.successor
    if successor:  # A seal that a failover takes back would leave two logs that issue.
        await log.require_durable(partition, head)
    return successor


async def is_sealed_for(log: PLog, partition: int, successor: str) -> bool:
    """Raises if the partition has moved elsewhere."""
    found = await successor_of(log, partition)
    if found is not None and found != successor and not _is_version_0_1_of(found, successor):
        raise LogSealed(f"the log at {log.address} has moved to {found}; copy that instead")
    return found is not None


def _is_version_0_1_of(found: str, successor: str) -> bool:
    """Version 0.1 left out the URL's options, and kept a relative path as it was typed."""
    url, _, name = found.rpartition(", named ")
    without_options = re.sub(r"\?.*(?=, under the name )", "", successor)
    return name_successor(url, name) in (successor, without_options)


async def _seal(log: PLog, partition: int, successor: str) -> None:
    for _ in range(_ATTEMPTS):
        async with log.turn(partition):
            if await is_sealed_for(log, partition, successor):
                return
            format = await Chain(log, partition).last_format()
            # The append follows the head at once: a Kafka writer pauses only if it sees our record.
            appender = Appender(log, partition, await log.head(partition), format)
            await appender.link(operator_event(Seal(successor)))
            with suppress(Busy):  # The next round checks whether the log ends in the seal.
                await appender.flush()
    raise Busy(
        f"partition {partition} of the log at {log.address} is too busy to seal; stop its "
        "writers, and run the copy again"
    )
