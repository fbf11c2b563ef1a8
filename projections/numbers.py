"""The last number of each sequence, in one value per workspace."""

from projections.layout import Space, Values
from storage_adapters.events.event import Event

NUMBERS = Space("n", dict[str, int], hot=True)

MAX_NUMBER = 2**63 - 1
WLOG_OFFSET = "wlog_offset"
CRECORD_ID = "crecord_id"
ORECORD_ID = "orecord_id"

ANY_NUMBER = range(1, MAX_NUMBER + 1)
BUILT_IN = {
    WLOG_OFFSET: ANY_NUMBER,
    ORECORD_ID: range(322_680_000_131_072, 322_685_000_000_000),
    CRECORD_ID: range(322_685_000_131_072, MAX_NUMBER + 1),
}


def apply(event: Event, before: Values, changes: Values) -> None:
    key = NUMBERS.key(event.workspace)
    numbers = changes.get(key)
    if numbers is None:
        numbers = changes[key] = dict(before[key] or {})
    if event.wlog_offset > numbers.get(WLOG_OFFSET, 0):
        numbers[WLOG_OFFSET] = event.wlog_offset
    for name, (_, last) in event.numbers.items():
        if last > numbers.get(name, 0) and last in BUILT_IN.get(name, ANY_NUMBER):
            numbers[name] = last
