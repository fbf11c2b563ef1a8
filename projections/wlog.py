"""The WLog index: from a workspace's own offset to the PLog offset."""

from projections.layout import Space, Values
from storage_adapters.events.event import Event

WLOG = Space("w", int)


def apply(event: Event, changes: Values) -> None:
    changes[WLOG.key(event.workspace, event.wlog_offset)] = event.offset
