"""The store in SQLite: a row per key, and a checkpoint row per partition."""

import sqlite3
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from functools import partial
from typing import TypeVar, cast

from storage_adapters.errors import require_known_format
from storage_adapters.ports import (
    PAGE_ITEMS,
    START,
    STORE_FORMAT,
    Access,
    Checkpoint,
    Flush,
    Options,
    Snapshot,
    Store,
)
from storage_adapters.sqlite.connection import code_of
from storage_adapters.sqlite.database import SqliteDatabase, Work
from storage_adapters.sqlite.rows import chunks, fetch_page, insert_rows, placeholders
from storage_adapters.sqlite.schema import has_store_tables, restore_store_tables

T = TypeVar("T")

_MINE = "store = ? AND partition = ?"
_VALUES = f"SELECT key, CAST(value AS BLOB) FROM state WHERE {_MINE}"
_DROP_EXPIRED = """DELETE FROM state WHERE store = :store AND partition = :partition AND key IN (
    SELECT key FROM state INDEXED BY state_expiry
    WHERE store = :store AND partition = :partition AND expires_ms <= :now LIMIT :limit)"""


class SqliteStore(Store):
    def __init__(self, database: SqliteDatabase, options: Options) -> None:
        self.address = database.address
        self._database = database
        self._name = options.name
        self._writing = options.access is not Access.READ
        self._partitions: int | None = None
        self._store = 0  # Each transaction looks this ID up, since the tables may be new.

    async def open(self) -> None:
        """Open the file, and check or create the store's row."""
        await self._database.open(create=self._writing)
        await self._run(self._database.read, lambda _: None, None)

    async def bind(self, partitions: int) -> int:
        def recorded(connection: sqlite3.Connection) -> int | None:
            query = "SELECT partitions FROM stores WHERE id = ?"
            row = connection.execute(query, (self._store,)).fetchone()
            return row[0] if row else None

        def record(connection: sqlite3.Connection) -> int | None:
            update = "UPDATE stores SET partitions = coalesce(partitions, ?) WHERE id = ?"
            connection.execute(update, (partitions, self._store))
            return recorded(connection)

        found = await self._run(self._database.read, recorded, None)
        if found is None and self._writing:
            found = await self._run(self._database.write, record, None)
        self._partitions = found or partitions
        return self._partitions

    async def read(self, partition: int, keys: Sequence[str]) -> Snapshot:
        def work(connection: sqlite3.Connection) -> Snapshot:
            values: dict[str, bytes] = {}
            for chunk in chunks(keys):
                query = f"{_VALUES} AND key IN ({placeholders(chunk)})"
                values.update(connection.execute(query, (self._store, partition, *chunk)))
            return self._snapshot(connection, partition, values)

        return await self._run(self._database.briefly, work, Snapshot())

    async def flush(self, partition: int, flush: Flush) -> Snapshot:
        lasting: list[tuple[str, bytearray]] = []
        expiring: list[tuple[str, bytearray, int]] = []
        deletes: list[str] = []
        changes, expiries_ms = flush.changes, flush.expiries_ms
        for key in sorted(changes):  # In key order, SQLite visits each page once.
            if (value := changes[key]) is None:
                deletes.append(key)
            elif key in expiries_ms:
                expiring.append((key, bytearray(value), expiries_ms[key]))
            else:
                lasting.append((key, bytearray(value)))

        def work(connection: sqlite3.Connection) -> Snapshot:
            stored = self._snapshot(connection, partition, {})
            if not flush.applies_to(stored):
                return stored
            mine = f"{self._store:d}, {partition:d}"
            insert_rows(connection, "REPLACE INTO state", f"({mine}, ?, ?, NULL)", lasting)
            insert_rows(connection, "REPLACE INTO state", f"({mine}, ?, ?, ?)", expiring)
            for chunk in chunks(deletes):
                delete = f"DELETE FROM state WHERE {_MINE} AND key IN ({placeholders(chunk)})"
                connection.execute(delete, (self._store, partition, *chunk))
            where = {"store": self._store, "partition": partition}
            connection.execute(
                _DROP_EXPIRED, {**where, "now": flush.now_ms, "limit": flush.max_dropped}
            )
            return self._mark(connection, partition, flush.outcome)

        return await self._run(self._database.write, work, Snapshot())

    async def ordered_keys(self, partition: int, after: str, before: str, limit: int) -> list[str]:
        def work(connection: sqlite3.Connection) -> list[str]:
            query = (
                f"SELECT key FROM state WHERE {_MINE} AND key > ? AND key < ? ORDER BY 1 LIMIT ?"
            )
            rows = connection.execute(query, (self._store, partition, after, before, limit))
            return [key for (key,) in rows]

        return await self._run(self._database.read, work, [])

    async def scan(self, partition: int) -> AsyncGenerator[Snapshot, None]:
        def page_after(key: str, connection: sqlite3.Connection) -> Snapshot:
            query = f"{_VALUES} AND key > ? ORDER BY key LIMIT {PAGE_ITEMS}"
            rows = fetch_page(connection.execute(query, (self._store, partition, key)))
            return self._snapshot(connection, partition, dict(rows))

        last_key = ""
        while True:
            page = await self._run(self._database.read, partial(page_after, last_key), Snapshot())
            if not page.values:
                return
            last_key = next(reversed(page.values))
            yield page

    async def clear(self, partition: int) -> None:
        def work(connection: sqlite3.Connection) -> None:
            generation = self._snapshot(connection, partition, {}).generation + 1
            connection.execute(f"DELETE FROM state WHERE {_MINE}", (self._store, partition))
            self._mark(connection, partition, Snapshot(START, generation))

        await self._run(self._database.write, work, None)

    async def close(self) -> None:
        await self._database.close()

    async def _run(
        self, transact: Callable[[Work[T | None]], Awaitable[T | None]], work: Work[T], empty: T
    ) -> T:
        """Do `work` on the store. If it is gone, a writer remakes it and a reader gets `empty`."""
        found = False

        def if_found(connection: sqlite3.Connection) -> T | None:
            nonlocal found
            try:
                found = self._find(connection)
                return work(connection) if found else None
            except sqlite3.OperationalError as error:
                if code_of(error) != sqlite3.SQLITE_ERROR or has_store_tables(connection):
                    raise
                connection.rollback()
                found = False
                return None

        def anew(connection: sqlite3.Connection) -> T:
            self._create(connection)
            return work(connection)

        result = await transact(if_found)
        if found:
            return cast(T, result)
        return await self._database.write(anew) if self._writing else empty

    def _find(self, connection: sqlite3.Connection) -> bool:
        query = "SELECT id, format FROM stores WHERE name = ?"
        row = connection.execute(query, (self._name,)).fetchone()
        if row:
            require_known_format(f"the store in {self.address}", row[1], STORE_FORMAT)
            self._store = row[0]
        return row is not None

    def _create(self, connection: sqlite3.Connection) -> None:
        restore_store_tables(connection)
        if not self._find(connection):
            # The new row may get the ID of a deleted one.
            for table in ("checkpoints", "state"):
                connection.execute(
                    f"DELETE FROM {table} WHERE store > (SELECT coalesce(max(id), 0) FROM stores)"
                )
            connection.execute(
                "INSERT INTO stores (name, format, partitions) VALUES (?, ?, ?)",
                (self._name, STORE_FORMAT, self._partitions),
            )
            self._find(connection)

    def _snapshot(
        self, connection: sqlite3.Connection, partition: int, values: dict[str, bytes]
    ) -> Snapshot:
        query = f"SELECT offset, digest, position, generation FROM checkpoints WHERE {_MINE}"
        row = connection.execute(query, (self._store, partition)).fetchone()
        return Snapshot(Checkpoint(*row[:3]), row[3], values) if row else Snapshot(values=values)

    def _mark(self, connection: sqlite3.Connection, partition: int, mark: Snapshot) -> Snapshot:
        to = mark.checkpoint
        connection.execute(
            "REPLACE INTO checkpoints VALUES (?, ?, ?, ?, ?, ?)",
            (self._store, partition, to.offset, to.digest, to.position, mark.generation),
        )
        return mark


async def open_store(url: str, options: Options) -> Store:
    store = SqliteStore(SqliteDatabase(url, options, durable=False), options)
    try:
        await store.open()
        return store
    except BaseException:
        await store.close()
        raise
