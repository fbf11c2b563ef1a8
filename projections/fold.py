"""The one fold through which live commands and replayed events change state."""

from projections import documents, notes, numbers, receipts, records, wlog
from projections.layout import Values, encode_value
from storage_adapters.events.event import FIRST_EVENT_FORMAT, Event
from storage_adapters.ports import Checkpoint, Flush

#: Raise it when stored events begin to fold into other values. Older snapshots are then not used.
FOLD_VERSION = 1


def needs(event: Event) -> list[str]:
    """The keys that `apply` reads."""
    keys = [numbers.NUMBERS.key(event.workspace)]
    for change in event.documents:
        keys += documents.needs(event.workspace, change)
    return keys


def apply(event: Event, before: Values, changes: Values) -> None:
    """Add the event's effects to `changes`. `before` holds the needed keys and is not altered."""
    numbers.apply(event, before, changes)
    if event.wlog_index:
        wlog.apply(event, changes)
    if event.records:
        records.apply(event, changes)
    for change in event.documents:
        documents.apply(event.workspace, change, before.__getitem__, changes)
    if event.key or event.origin:
        receipts.apply(event, changes)
    if event.note:
        notes.apply(event, changes)
    if event.format > FIRST_EVENT_FORMAT:
        changes[notes.HIGHEST_FORMAT] = event.format


def as_flush(
    changes: Values, *, base: Checkpoint, to: Checkpoint, generation: int, now_ms: int
) -> Flush:
    return Flush(
        base=base,
        to=to,
        generation=generation,
        now_ms=now_ms,
        changes=dict(zip(changes, map(encode_value, changes.values()), strict=True)),
        expiries_ms={
            key: value.expires_ms
            for key, value in changes.items()
            if type(value) is receipts.KeptReceipt
        },
    )
