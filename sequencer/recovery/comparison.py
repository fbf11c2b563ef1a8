"""Compares values of the store with the log, as of the checkpoint that they were read at."""

import time
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from projections.documents import Period, Series
from projections.layout import decode_value
from projections.receipts import KeptReceipt
from sequencer.errors import StoreDamaged
from sequencer.recovery.walk import Walk
from storage_adapters.ports import Snapshot


class Mismatch(Struct, frozen=True):
    key: str
    stored: bytes | None
    expected: bytes | None


def readable(key: str, data: bytes | None) -> Any:
    """The value, or None if it is absent or cannot be decoded."""
    try:
        return None if data is None or not key else decode_value(key, data)
    except StoreDamaged:
        return None


def mismatches(walk: Walk, keys: list[str], stored: Snapshot) -> list[Mismatch]:
    """The walk must stand at the snapshot's checkpoint."""
    expected = walk.state.encoded(keys)
    if expected == stored.values:
        return []
    now_ms = max(walk.time_ms, int(time.time() * 1000))
    found = []
    for key in keys:
        has, wants = stored.values.get(key), expected.get(key)
        if has == wants:
            continue
        value = readable(key, wants)
        if has is None and isinstance(value, KeptReceipt) and value.expires_ms <= now_ms:
            continue  # A store drops expired receipts in its own time.
        if value is None or value != readable(key, has):
            found.append(Mismatch(key, has, wants))
    return found


def at_least(value: Any, other: Any) -> Any:
    """`value`, with each counter in it raised to that in `other`, a value of the same key."""
    if isinstance(other, dict):
        return value | {name: last for name, last in other.items() if last > value.get(name, 0)}
    if isinstance(other, Period):
        return replace(value, last=max(value.last, other.last))
    if isinstance(other, Series):
        return replace(value, highest=max(value.highest, other.highest))
    return value
