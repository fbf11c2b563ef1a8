"""Numbers a second, and latency, of the product and its peers.

With one caller on SQLite, about half of the time is the commit. The rest is the event loop, the
checks of the files, and making and folding the event.
"""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import NamedTuple

from benchmarks import peers, product
from benchmarks.bench import Bench
from benchmarks.load import Sample, Take, drive


class Case(NamedTuple):
    work: str
    open: Callable[[Bench, int, int], AbstractAsyncContextManager[Take]]
    callers: int = 64
    counters: int = 1


def _on(backend: str) -> Callable[[Bench, int, int], AbstractAsyncContextManager[Take]]:
    return partial(product.next_number, backend=backend)


ROW_LOCK_CALLERS = (1, 2, 4, 8, 64)
CASES = {
    **{f"row_lock_{n}": Case("Row lock, PostgreSQL", peers.row_lock, n) for n in ROW_LOCK_CALLERS},
    "row_lock_spread": Case("Row lock, PostgreSQL", peers.row_lock, counters=1000),
    "django_1": Case("django-sequences, PostgreSQL", peers.django_sequences, 1),
    "django": Case("django-sequences, PostgreSQL", peers.django_sequences),
    "redis_1": Case("Redis INCR", peers.redis_incr, 1),
    "redis": Case("Redis INCR", peers.redis_incr),
    "eventsourcing": Case("eventsourcing, SQLite", peers.eventsourcing, 1),
    "sqlite_1": Case("`next`, SQLite", _on("sqlite"), 1),
    "sqlite": Case("`next`, SQLite", _on("sqlite")),
    "sqlite_spread": Case("`next`, SQLite", _on("sqlite"), counters=1000),
    "sqlite_misses": Case("`next`, SQLite, cache misses", product.next_uncached, counters=20_000),
    "postgres_1": Case("`next`, PostgreSQL", _on("postgres"), 1),
    "postgres": Case("`next`, PostgreSQL", _on("postgres")),
    "kafka_1": Case("`next`, Kafka and Redis", _on("kafka"), 1),
    "kafka": Case("`next`, Kafka and Redis", _on("kafka")),
    "documents": Case("`documents.issue`, SQLite", product.issue_document),
    "trust_0": Case("Insert a record, SQLite", partial(product.insert_record, trust_level=0)),
    "trust_2": Case("The same at trust level 2", partial(product.insert_record, trust_level=2)),
    "worker_1": Case("One worker", partial(product.through_workers, workers=1), 1),
    "worker": Case("One worker", partial(product.through_workers, workers=1)),
    "one_worker": Case("One worker", partial(product.through_workers, workers=1), 1024, 1000),
    "two_workers": Case("Two workers", partial(product.through_workers, workers=2), 1024, 1000),
}


async def measure(bench: Bench, name: str) -> list[Sample]:
    case = CASES[name]
    async with case.open(bench, case.callers, case.counters) as take:
        found = await drive(
            take,
            callers=case.callers,
            counters=case.counters,
            seconds=bench.scale.seconds,
            warm_up_seconds=bench.scale.seconds / 4,
        )
    return [(name, found.per_second), (f"{name}_p50", found.p50_ms), (f"{name}_p99", found.p99_ms)]
