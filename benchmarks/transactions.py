"""Django transactions a second that each take a number of one series, beside django-sequences."""

import asyncio
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from time import sleep
from typing import NamedTuple

from benchmarks import peers, processes, product
from benchmarks.bench import Bench, new_name
from benchmarks.load import BlockingTake, Sample
from testbed.http_server import ServerProcess
from testbed.shared_writers import shared_writers

_PROCESSES = 16
_WORK = {
    "sequences": "django-sequences",
    "claims": "`sequencer.django`",
    "shared": "`sequencer.django`, through the shared writer",
    "server": "`sequencer.django`, through a server",
}


class Case(NamedTuple):
    work: str
    source: str
    #: How long the transaction stays open after it has its number.
    hold_ms: int


CASES = {
    f"django_{source}_{hold_ms}ms": Case(work, source, hold_ms)
    for hold_ms in (10, 0)
    for source, work in _WORK.items()
}


def yardstick(name: str) -> str:
    return f"django_sequences_{CASES[name].hold_ms}ms"


async def measure(bench: Bench, name: str) -> list[Sample]:
    case, log_name = CASES[name], new_name()
    log = writers_folder = None
    await asyncio.to_thread(peers.migrate_django, bench.postgres)
    with ExitStack() as stack:
        if case.source == "server":
            log = stack.enter_context(ServerProcess(bench.postgres, name=log_name)).url
        elif case.source == "shared":
            writers_folder = stack.enter_context(shared_writers()).temporary_folder
        connect = partial(_connect, case, bench.postgres, log, log_name, writers_folder)
        found = processes.drive(connect, _PROCESSES, 1, bench.scale.seconds)
    return [(name + suffix, value) for suffix, value in found]


@contextmanager
def _connect(
    case: Case, database: str, log: str | None, name: str, writers_folder: str | None
) -> Iterator[BlockingTake]:
    settings = {"name": name, "series": {"invoice": {"format": "INV-{0000}"}}}
    settings |= product.shared_writer_in(writers_folder)
    peers.set_up_django(database, SEQUENCER=settings | ({"log": log} if log else {}))
    from django.db import transaction
    from sequences import get_next_value

    import sequencer.django

    def take(counter: int) -> int:
        with transaction.atomic():
            if case.source == "sequences":
                number = int(get_next_value(name))
            else:
                # Each run has its own tenant, since the database remembers the earlier numbers.
                number = sequencer.django.issue(name, "invoice").counter
            if case.hold_ms:
                sleep(case.hold_ms / 1000)
        return number

    yield take
