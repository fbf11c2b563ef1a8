"""Other ways to get a durable number. Each opens with new counters, and yields its `Take`."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from functools import cache, partial
from typing import Any

import psycopg
import redis.asyncio
from psycopg.conninfo import conninfo_to_dict

from benchmarks.bench import Bench, new_name
from benchmarks.load import BlockingTake, Connect, Take

DOCUMENT = "x" * 100


def _create_counter_rows(url: str, counters: int) -> str:
    """Returns the one statement that updates a counter row and inserts the document."""
    name = new_name()
    with psycopg.connect(url) as connection:
        connection.execute(f"""
            CREATE TABLE {name}_counters (id int PRIMARY KEY, last bigint NOT NULL);
            CREATE TABLE {name}_documents (
                counter int, number bigint, body text, PRIMARY KEY (counter, number));
            INSERT INTO {name}_counters SELECT generate_series(0, {counters - 1}), 0""")
    return f"""
        WITH taken AS (UPDATE {name}_counters SET last = last + 1 WHERE id = %s RETURNING id, last)
        INSERT INTO {name}_documents SELECT id, last, %s FROM taken RETURNING number"""


@contextmanager
def blocking_row_lock(bench: Bench, counters: int) -> Iterator[Connect]:
    yield partial(_connect_row_lock, bench.postgres, _create_counter_rows(bench.postgres, counters))


@contextmanager
def _connect_row_lock(url: str, statement: str) -> Iterator[BlockingTake]:
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.cursor()

        def take(counter: int) -> int:
            [(number,)] = cursor.execute(statement, (counter, DOCUMENT), prepare=True).fetchall()
            return int(number)

        yield take


@asynccontextmanager
async def row_lock(bench: Bench, callers: int, counters: int) -> AsyncIterator[Take]:
    statement = _create_counter_rows(bench.postgres, counters)
    async with AsyncExitStack() as stack:
        connections = []
        for _ in range(callers):
            connection = await psycopg.AsyncConnection.connect(bench.postgres, autocommit=True)
            connections.append(await stack.enter_async_context(connection))
        cursors = [connection.cursor() for connection in connections]

        async def take(caller: int, counter: int) -> int:
            await cursors[caller].execute(statement, (counter, DOCUMENT), prepare=True)
            [(number,)] = await cursors[caller].fetchall()
            return int(number)

        yield take


@asynccontextmanager
async def redis_incr(bench: Bench, callers: int, counters: int) -> AsyncIterator[Take]:
    """A bare counter: no document and no history."""
    name = new_name()
    async with redis.asyncio.from_url(bench.durable_redis, max_connections=callers) as client:

        async def take(caller: int, counter: int) -> int:
            return int(await client.incr(f"{name}:{counter}"))

        yield take


def set_up_django(url: str, **more: object) -> None:
    import django
    from django.conf import settings

    parts = {key.upper(): value for key, value in conninfo_to_dict(url).items()}
    database = {"ENGINE": "django.db.backends.postgresql", "NAME": parts.pop("DBNAME"), **parts}
    settings.configure(
        DATABASES={"default": database}, INSTALLED_APPS=["sequences", "sequencer.django"], **more
    )
    django.setup()


@cache
def migrate_django(url: str) -> None:
    from django.core.management import call_command
    from django.db import connections

    set_up_django(url)
    call_command("migrate", verbosity=0)
    connections.close_all()


@asynccontextmanager
async def django_sequences(bench: Bench, callers: int, counters: int) -> AsyncIterator[Take]:
    """A bare counter on PostgreSQL, with a thread and a connection per caller."""
    from django.db import connections
    from sequences import get_next_value

    name, loop = new_name(), asyncio.get_running_loop()
    threads = [ThreadPoolExecutor(1) for _ in range(callers)]
    await loop.run_in_executor(threads[0], migrate_django, bench.postgres)

    async def take(caller: int, counter: int) -> int:
        return int(await loop.run_in_executor(threads[caller], get_next_value, f"{name}{counter}"))

    try:
        yield take
    finally:
        for thread in threads:
            thread.submit(connections.close_all)
            thread.shutdown()


@cache
def _counter_aggregate() -> Any:
    from eventsourcing.domain import Aggregate, event

    class Counter(Aggregate):  # type: ignore[misc,unused-ignore]
        @event("Taken")  # type: ignore[untyped-decorator,unused-ignore]
        def take(self, document: str) -> None:
            """The aggregate's version counts these events."""

    return Counter


@asynccontextmanager
async def eventsourcing(bench: Bench, callers: int, counters: int) -> AsyncIterator[Take]:
    """An aggregate that stays in memory, and an event per number, on SQLite."""
    from eventsourcing.application import Application

    app: Any = Application(
        env={"PERSISTENCE_MODULE": "eventsourcing.sqlite", "SQLITE_DBNAME": str(bench.new_file())}
    )
    aggregates = [_counter_aggregate()() for _ in range(counters)]

    async def take(caller: int, counter: int) -> int:
        aggregates[counter].take(DOCUMENT)
        app.save(aggregates[counter])
        return int(aggregates[counter].version) - 1

    try:
        yield take
    finally:
        app.close()
