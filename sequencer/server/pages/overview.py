"""The first page: the partitions, and a way to the tenants."""

from collections.abc import AsyncIterator
from contextlib import aclosing, suppress
from math import inf
from time import monotonic

from sequencer.engine.archive.log import archive_of
from sequencer.engine.chain import decode_intact
from sequencer.errors import LogDamaged
from sequencer.recovery.deployment import Deployment
from sequencer.recovery.heads import PartitionStatus, status_of
from sequencer.server.pages.html import render
from sequencer.server.pages.visit import READ_SECONDS, Visit
from sequencer.server.responses import Response
from storage_adapters.events.event import Event
from storage_adapters.ports import PLog

_PARTITIONS = 32
# No list of tenants is stored, so the page offers the tenants of the log's last events.
_RECENT_TENANTS = 24
_STRETCH_EVENTS = 64
_FURTHER_STRETCHES = 32


async def partitions(visit: Visit) -> Response:
    processor, skip = visit.context.processor, visit.count("skip")
    log = processor.log
    deployment = Deployment(log, processor.store, processor.environment.settings)
    numbers = range(skip, min(skip + _PARTITIONS, log.partitions))
    async with visit.context.overview_pace.turn():
        statuses = [await status_of(deployment, number) for number in numbers]
        recent = await _recently_active(log, statuses)
        following = numbers.stop if numbers.stop < log.partitions else None
        return render(
            visit,
            "overview",
            statuses=statuses,
            recent=recent,
            skip=following,
            has_archive=archive_of(log) is not None,
        )


async def _recently_active(log: PLog, statuses: list[PartitionStatus]) -> list[str]:
    """The tenants that wrote last, the latest first.

    The partitions are read backwards, always further in the one whose unread events may be the
    newest, until those cannot change the list.
    """
    active: dict[str, tuple[int, int]] = {}
    # For each partition: the time of the oldest event read, and the last offset not yet read.
    unread = {each.partition: (inf, each.head) for each in statuses if each.head}
    # The page does not wait for trimmed events from an archive that is out of reach.
    lowest = {
        each.partition: await log.start(each.partition) if each.archived is None else 1
        for each in statuses
        if each.head
    }
    latest: list[str] = []
    stop_at = monotonic() + READ_SECONDS
    for _ in range(len(unread) + _FURTHER_STRETCHES):
        if not unread:
            break
        partition = max(unread, key=unread.__getitem__)
        time_ms, last = unread.pop(partition)
        is_settled = len(latest) == _RECENT_TENANTS and active[latest[-1]][0] >= time_ms
        if is_settled or (time_ms < inf and monotonic() >= stop_at):
            break
        first = max(lowest[partition], last - _STRETCH_EVENTS + 1)
        async for event in _intact_events(log, partition, first, last):
            time_ms = min(time_ms, event.time_ms)
            if tenant := event.workspace:
                active[tenant] = max(active.get(tenant, (0, 0)), (event.time_ms, event.offset))
        if first > lowest[partition]:
            unread[partition] = time_ms, first - 1
        latest = sorted(active, key=active.__getitem__, reverse=True)[:_RECENT_TENANTS]
    return latest


async def _intact_events(log: PLog, partition: int, first: int, last: int) -> AsyncIterator[Event]:
    with suppress(LogDamaged):
        async with aclosing(log.read(partition, first, last)) as pages:
            async for page in pages:
                for entry in page:
                    with suppress(LogDamaged):
                        yield decode_intact(entry)
