"""Prometheus metrics, in the default registry, by application name and partition."""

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
CRITICAL = Gauge("sequencer_critical_findings", "Critical findings of the last verify", _LABELS)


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
