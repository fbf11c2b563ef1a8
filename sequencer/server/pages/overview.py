"""The first page: the partitions, and a way to the tenants."""

from contextlib import aclosing, suppress

from sequencer.engine.chain import decode_intact
from sequencer.errors import LogDamaged
from sequencer.recovery.deployment import Deployment
from sequencer.recovery.heads import PartitionStatus, status_of
from sequencer.server.pages.html import render
from sequencer.server.pages.visit import Visit
from sequencer.server.responses import Response
from storage_adapters.ports import PLog

_PARTITIONS = 32
# No list of tenants is stored, so the page offers the tenants of the log's last events.
_RECENT_EVENTS = 256
_RECENT_TENANTS = 24


async def partitions(visit: Visit) -> Response:
    processor, skip = visit.context.processor, visit.count("skip")
    log = processor.log
    deployment = Deployment(log, processor.store, processor.environment.settings)
    numbers = range(skip, min(skip + _PARTITIONS, log.partitions))
    async with visit.context.overview_pace.turn():
        statuses = [await status_of(deployment, number) for number in numbers]
        active: dict[str, int] = {}
        for status in statuses:
            active |= await _last_active(log, status, _RECENT_EVENTS // len(numbers))
        recent = sorted(active, key=active.__getitem__)[-_RECENT_TENANTS:]
        following = numbers.stop if numbers.stop < log.partitions else None
        return render(visit, "overview", statuses=statuses, recent=sorted(recent), skip=following)


async def _last_active(log: PLog, status: PartitionStatus, events: int) -> dict[str, int]:
    """When each workspace among the partition's last events wrote."""
    if not status.head:
        return {}
    pages = log.read(status.partition, max(1, status.head - events + 1), status.head)
    with suppress(LogDamaged):
        async with aclosing(pages):
            found = map(decode_intact, await anext(pages, []))
            return {event.workspace: event.time_ms for event in found if event.workspace}
    return {}
