"""The latest data of each record, as JSON, and the IDs of those that were deleted."""

from projections.layout import Space, Values
from storage_adapters.events.event import Event

RECORDS = Space("r", bytes)
#: The PLog offset of the deletion. It stays for good, so that the ID is never given again.
DELETED = Space("x", int)


def apply(event: Event, changes: Values) -> None:
    for record in event.records:
        key = RECORDS.key(event.workspace, record.id)
        if record.deleted:
            changes[key] = None
            changes[DELETED.key(event.workspace, record.id)] = event.offset
        else:
            changes[key] = bytes(record.data)
