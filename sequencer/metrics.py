"""Prometheus metrics, in the default registry, by application name, and partition or series."""

from heapq import nsmallest
from operator import itemgetter

from prometheus_client import Counter, Gauge, Histogram

_LABELS = ("name", "partition")


def _counter(name: str, meaning: str) -> Counter:
    return Counter(f"sequencer_{name}_total", meaning, _LABELS)


_HEAD = Gauge("sequencer_head_offset", "The last PLog offset seen", _LABELS)
_LAG = Gauge("sequencer_checkpoint_lag_events", "Events not yet flushed to the store", _LABELS)
_GROUP_SIZE = Histogram(
    "sequencer_group_size_events", "Events per append", _LABELS, buckets=[2**n for n in range(9)]
)
_APPEND = Histogram(
    "sequencer_append_seconds",
    "How long a durable append takes",
    _LABELS,
    buckets=[0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5, 10],
)
_NUMBERS = _counter("numbers_issued", "Numbers issued, apart from offsets")
_CACHE_HITS = _counter("cache_hits", "Values found in the cache")
_CACHE_MISSES = _counter("cache_misses", "Counters not found in the cache")
_BUSY = _counter("busy_refusals", "Commands refused as Busy")
_ACTUALIZATIONS = _counter("actualizations", "Replays from the checkpoint")
_CONFLICTS = _counter("conflicts", "Appends lost to another writer")
GAPS = Gauge("sequencer_gaps", "Unexplained holes that the last verify found", _LABELS)
ARCHIVED = Gauge("sequencer_archive_offset", "The last PLog offset in the archive", _LABELS)
ARCHIVE_AGE = Gauge("sequencer_archive_age_seconds", "Since the archive last grew", _LABELS)
CRITICAL = Gauge("sequencer_critical_findings", "Critical findings of the last verify", _LABELS)


class LowestOfTenants:
    """A gauge per series that shows the lowest value of any tenant: there may be millions."""

    _MAX_TENANTS = 10_000

    def __init__(self, name: str, meaning: str) -> None:
        self._gauge = Gauge(name, meaning, ("name", "series"))
        self._values: dict[tuple[str, str], dict[str, float]] = {}

    def set(self, labels: tuple[str, str], tenant: str, value: float | None) -> None:
        """None takes the tenant out."""
        values = self._values.get(labels)
        if value is None:
            if values and values.pop(tenant, None) is not None and not values:
                self._gauge.remove(*labels)
        elif not values:
            self._show(labels, {tenant: value})
        else:
            values[tenant] = value
            if len(values) > self._MAX_TENANTS:
                lowest = nsmallest(self._MAX_TENANTS // 2, [*values.items()], key=itemgetter(1))
                self._show(labels, dict(lowest))

    def _show(self, labels: tuple[str, str], values: dict[str, float]) -> None:
        self._values[labels] = values
        # The scrape runs in another thread, so it reads a copy of the values.
        self._gauge.labels(*labels).set_function(lambda: min(values.copy().values(), default=0))


SERIES_LEFT = LowestOfTenants("sequencer_series_numbers_left", "Numbers left up to `maximum`")
SERIES_VALID_UNTIL = LowestOfTenants(
    "sequencer_series_valid_until_seconds", "When `valid_until` ends, in seconds since 1970"
)
PROJECTOR_LAG = Gauge("sequencer_projector_lag_events", "Events not yet passed", ["projector"])
PROJECTOR_FAILING = Gauge("sequencer_projector_failing", "1 while it cannot go on", ["projector"])


class PartitionMetrics:
    def __init__(self, name: str, partition: int) -> None:
        labels = (name, partition)
        self.head = _HEAD.labels(*labels)
        self.lag = _LAG.labels(*labels)
        self.group_size = _GROUP_SIZE.labels(*labels)
        self.append_seconds = _APPEND.labels(*labels)
        self.numbers = _NUMBERS.labels(*labels)
        self.cache_hits = _CACHE_HITS.labels(*labels)
        self.cache_misses = _CACHE_MISSES.labels(*labels)
        self.busy = _BUSY.labels(*labels)
        self.actualizations = _ACTUALIZATIONS.labels(*labels)
        self.conflicts = _CONFLICTS.labels(*labels)
