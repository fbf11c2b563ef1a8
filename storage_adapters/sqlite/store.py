"""The store in SQLite: a row per key, and a checkpoint row per partition."""

import sqlite3
from collections.abc import AsyncGenerator, Sequence
from functools import partial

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
from storage_adapters.sqlite.database import Database, chunks, fetch_page, insert_rows

_MINE = "store = ? AND partition = ?"
_VALUES = f"SELECT key, CAST(value AS BLOB) FROM state WHERE {_MINE}"
_DROP_EXPIRED = """DELETE FROM state WHERE store = :store AND partition = :partition AND key IN (
    SELECT key FROM state INDEXED BY state_expiry
    WHERE store = :store AND partition = :partition AND expires_ms <= :now LIMIT :limit)"""


class SqliteStore(Store):
    def __init__(self, database: Database, store: int | None, access: Access) -> None:
        self.address = database.address
        self._database = database
        self._store = store  # None matches no row: a reader found that there is no store yet.
        self._access = access

    async def bind(self, partitions: int) -> int:
        def recorded(connection: sqlite3.Connection) -> int | None:
            query = "SELECT partitions FROM stores WHERE id = ?"
            row = connection.execute(query, (self._store,)).fetchone()
            return row[0] if row else None

        def record(connection: sqlite3.Connection) -> int | None:
            update = "UPDATE stores SET partitions = coalesce(partitions, ?) WHERE id = ?"
            connection.execute(update, (partitions, self._store))
            return recorded(connection)

        found = await self._database.read(recorded)
        if found is None and self._access is not Access.READ:
            found = await self._database.write(record)
        return found or partitions

    async def read(self, partition: int, keys: Sequence[str]) -> Snapshot:
        def work(connection: sqlite3.Connection) -> Snapshot:
            values: dict[str, bytes] = {}
            for chunk in chunks(keys):
                query = f"{_VALUES} AND key IN ({','.join('?' * len(chunk))})"
                values.update(connection.execute(query, (self._store, partition, *chunk)))
            return self._snapshot(connection, partition, values)

        return await self._database.briefly(work)

    async def flush(self, partition: int, flush: Flush) -> Snapshot:
        lasting: list[tuple[str, bytearray]] = []
        expiring: list[tuple[str, bytearray, int]] = []
        deletes: list[str] = []
        changes, expiries_ms = flush.changes, flush.expiries_ms
        for key in sorted(changes):  # In order, each page is visited once.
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
                delete = (
                    f"DELETE FROM state WHERE {_MINE} AND key IN ({','.join('?' * len(chunk))})"
                )
                connection.execute(delete, (self._store, partition, *chunk))
            where = {"store": self._store, "partition": partition}
            connection.execute(
                _DROP_EXPIRED, {**where, "now": flush.now_ms, "limit": flush.max_dropped}
            )
            return self._mark(connection, partition, flush.outcome)

        return await self._database.write(work)

    async def agenda(self, partition: int, after: str, before: str, limit: int) -> list[str]:
        def work(connection: sqlite3.Connection) -> list[str]:
            query = (
                f"SELECT key FROM state WHERE {_MINE} AND key > ? AND key < ? ORDER BY 1 LIMIT ?"
            )
            rows = connection.execute(query, (self._store, partition, after, before, limit))
            return [key for (key,) in rows]

        return await self._database.read(work)

    async def scan(self, partition: int) -> AsyncGenerator[Snapshot, None]:
        def page_after(key: str, connection: sqlite3.Connection) -> Snapshot:
            query = f"{_VALUES} AND key > ? ORDER BY key LIMIT {PAGE_ITEMS}"
            rows = fetch_page(connection.execute(query, (self._store, partition, key)))
            return self._snapshot(connection, partition, dict(rows))

        last_key = ""
        while (page := await self._database.read(partial(page_after, last_key))).values:
            last_key = next(reversed(page.values))
            yield page

    async def clear(self, partition: int) -> None:
        def work(connection: sqlite3.Connection) -> None:
            generation = self._snapshot(connection, partition, {}).generation + 1
            connection.execute(f"DELETE FROM state WHERE {_MINE}", (self._store, partition))
            self._mark(connection, partition, Snapshot(START, generation))

        await self._database.write(work)

    async def close(self) -> None:
        await self._database.close()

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
    def find(connection: sqlite3.Connection) -> int | None:
        query = "SELECT id, format FROM stores WHERE name = ?"
        row = connection.execute(query, (options.name,)).fetchone()
        if row:
            require_known_format(f"the store in {url}", row[1], STORE_FORMAT)
        return row[0] if row else None

    def create(connection: sqlite3.Connection) -> int | None:
        insert = "INSERT OR IGNORE INTO stores (name, format) VALUES (?, ?)"
        connection.execute(insert, (options.name, STORE_FORMAT))
        return find(connection)

    writing = options.access is not Access.READ
    database = Database(url, options, durable=False)
    try:
        await database.open(create=writing)
        store = await database.read(find)
        if store is None and writing:
            store = await database.write(create)
        return SqliteStore(database, store, options.access)
    except BaseException:
        await database.close()
        raise
