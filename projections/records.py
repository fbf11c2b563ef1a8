"""The latest data of each record, as JSON."""

from projections.layout import Space, Values
from storage_adapters.events.event import Event

RECORDS = Space("r", bytes)


def apply(event: Event, changes: Values) -> None:
    for record in event.records:
        changes[RECORDS.key(event.workspace, record.id)] = bytes(record.data)
