"""What makes a repeated command harmless: receipts by idempotency key, and the last origin."""

from msgspec import Raw, Struct

from projections.layout import Space, Values
from storage_adapters.events.event import Event, Origin


class KeptReceipt(Struct, array_like=True, gc=False):
    fingerprint: str
    expires_ms: int
    plog_offset: int
    wlog_offset: int
    result: Raw


RECEIPTS = Space("k", KeptReceipt)
#: One value per partition: the origin of the last event that has one.
LAST_ORIGIN = Space("o", Origin, hot=True).key("")


def apply(event: Event, changes: Values) -> None:
    if key := event.key:
        changes[RECEIPTS.key(event.workspace, key.id)] = KeptReceipt(
            key.fingerprint, key.expires_ms, event.offset, event.wlog_offset, event.result.copy()
        )
    if event.origin:
        changes[LAST_ORIGIN] = event.origin
