"""Between datetimes and the log's time: whole milliseconds since the epoch."""

import time
from datetime import UTC, timedelta
from functools import lru_cache

from storage_adapters.base_types import datetime

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)


def wall_clock() -> float:
    """Looks `time.time` up at each call, so that an application's tests can freeze the date."""
    return time.time()


@lru_cache(16)  # The events of a group share their time.
def from_ms(time_ms: int) -> datetime:
    return _EPOCH + time_ms * _MILLISECOND


def to_ms(moment: datetime) -> int:
    return (moment - _EPOCH) // _MILLISECOND
