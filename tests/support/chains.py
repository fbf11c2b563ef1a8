"""Builds valid chains of events, for tests that work below the command processor."""

from storage_adapters.events.event import FIRST_EVENT_FORMAT, Event, encode_event
from storage_adapters.ports import START, Checkpoint


def chain(count, after=START, **fields):
    entries = []
    for offset in range(after.offset, after.offset + count):
        defaults = {
            "format": FIRST_EVENT_FORMAT,
            "offset": offset,
            "previous": after.digest,
            "writer": "test",
            "time_ms": 0,
            "workspace": "acme",
            "wlog_offset": offset,
            "command": "next",
            "numbers": {"ticket": (offset, offset)},
        }
        entries.append(encode_event(Event(**defaults | fields)))
        after = Checkpoint.after(entries[-1])
    return entries


async def read_all(log, partition=0, first=1, last=None, **options):
    return [entry async for page in log.read(partition, first, last, **options) for entry in page]
