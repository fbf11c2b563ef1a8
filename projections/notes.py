"""The values that a resume restores, and the offset at which the latest resume ended."""

from projections.layout import Space, Values, decode_value
from storage_adapters.errors import require_known_format
from storage_adapters.events.event import Event
from storage_adapters.events.notes import Restore, Resume
from storage_adapters.ports import STORE_FORMAT

_PARTITION = Space("a", int)
#: One value per partition: the PLog offset below which a WLog may have acknowledged holes.
RESUMED_AT = _PARTITION.key("")
#: One value per partition: the highest event format, if above 1. A resume reads it from the store,
#: since the log may have lost the events of that format.
HIGHEST_FORMAT = _PARTITION.key("", "format")


def apply(event: Event, changes: Values) -> None:
    note = event.note
    if isinstance(note, Resume):
        changes[RESUMED_AT] = event.offset
    elif isinstance(note, Restore):
        require_known_format(f"event {event.offset}", note.store_format, STORE_FORMAT)
        changes.update({key: decode_value(key, bytes(data)) for key, data in note.values.items()})
        changes.update(dict.fromkeys(note.dropped))
