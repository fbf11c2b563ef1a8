"""The PLog in SQLite: a row per event, and one transaction with one fsync per append."""

import sqlite3
from collections.abc import AsyncGenerator, Sequence
from contextlib import AbstractAsyncContextManager
from functools import partial

from storage_adapters.errors import LogMismatch
from storage_adapters.events.event import Entry
from storage_adapters.ports import PAGE_ITEMS, START, Access, Checkpoint, Options, PLog
from storage_adapters.rules import Verdict, judge_append, settle_partitions
from storage_adapters.sqlite.database import Database, fetch_page, insert_rows
from storage_adapters.sqlite.turns import Turns

_SURROUNDINGS = """SELECT
    (SELECT max(offset) FROM plog WHERE log = :log AND partition = :partition),
    (SELECT digest FROM plog WHERE log = :log AND partition = :partition AND offset = :before),
    (SELECT digest FROM plog WHERE log = :log AND partition = :partition AND offset = :end)"""
_PAGE = f"""SELECT offset, digest, CAST(event AS BLOB) FROM plog
    WHERE log = ? AND partition = ? AND offset BETWEEN ? AND ? ORDER BY offset LIMIT {PAGE_ITEMS}"""
_DIGEST = "SELECT digest FROM plog WHERE log = ? AND partition = ? AND offset = ?"
_HEAD = """SELECT offset + 1, digest FROM plog WHERE log = ? AND partition = ?
    ORDER BY offset DESC LIMIT 1"""


class SqliteLog(PLog):
    def __init__(self, database: Database, log: int, partitions: int) -> None:
        self.address = database.address
        self.partitions = partitions
        self._database = database
        self._log = log
        self._turns = Turns(database.path, log)

    async def append(
        self,
        partition: int,
        after: Checkpoint,
        entries: Sequence[Entry],
        *,
        overwrite: bool = False,
    ) -> Checkpoint | None:
        give_way = not overwrite and self._turns.is_anothers(partition)

        def work(connection: sqlite3.Connection) -> Checkpoint | None:
            before = after.offset - 1
            where = {"log": self._log, "partition": partition}
            last_offset, digest_before, digest_at_end = connection.execute(
                _SURROUNDINGS, {**where, "before": before, "end": before + len(entries)}
            ).fetchone()
            verdict = judge_append(
                after,
                entries,
                last_offset=last_offset or 0,
                digest_before=digest_before,
                digest_at_end=digest_at_end,
                overwrite=overwrite,
            )
            if verdict is Verdict.LOST or (verdict is Verdict.WRITE and give_way):
                return None
            if verdict is Verdict.WRITE:
                insert_rows(
                    connection,
                    f"{'REPLACE' if overwrite else 'INSERT'} INTO plog",
                    f"({self._log:d}, {partition:d}, ?, ?, CAST(? AS TEXT))",
                    [(entry.offset, entry.digest, bytearray(entry.data)) for entry in entries],
                )
            return Checkpoint.after(entries[-1])

        return await self._database.briefly(work, write=True)

    async def read(
        self, partition: int, first: int, last: int | None = None, *, position: int | None = None
    ) -> AsyncGenerator[list[Entry], None]:
        end = (await self.head(partition)).offset - 1
        last = end if last is None else min(last, end)
        while first <= last:
            page = await self._database.read(partial(self._page, partition, first, last))
            if not page:
                return
            first = page[-1].offset + 1
            yield page

    async def head(self, partition: int) -> Checkpoint:
        def work(connection: sqlite3.Connection) -> Checkpoint:
            row = connection.execute(_HEAD, (self._log, partition)).fetchone()
            return Checkpoint(*row) if row else START

        return await self._database.briefly(work)

    async def require_durable(self, partition: int, checkpoint: Checkpoint) -> None:
        # All that an open connection sees is durable: connection.py says why.
        def work(connection: sqlite3.Connection) -> None:
            row = connection.execute(_DIGEST, (self._log, partition, checkpoint.offset - 1))
            if row.fetchone() != (checkpoint.digest,):
                raise LogMismatch(f"{self.address} no longer holds event {checkpoint.offset - 1}")

        if checkpoint.offset > 1:
            await self._database.briefly(work)

    def turn(self, partition: int) -> AbstractAsyncContextManager[None]:
        return self._turns.take(partition)

    async def close(self) -> None:
        await self._database.close()

    def _page(
        self, partition: int, first: int, last: int, connection: sqlite3.Connection
    ) -> list[Entry]:
        rows = fetch_page(connection.execute(_PAGE, (self._log, partition, first, last)))
        return [Entry(offset, data, digest) for offset, digest, data in rows]


async def open_log(url: str, options: Options) -> PLog:
    def find(connection: sqlite3.Connection) -> tuple[int, int] | None:
        query = "SELECT id, partitions FROM logs WHERE name = ?"
        row = connection.execute(query, (options.name,)).fetchone()
        partitions = settle_partitions(url, options, row[1] if row else None, default=1)
        return (row[0], partitions) if row else None

    def create(connection: sqlite3.Connection) -> tuple[int, int]:
        while not (found := find(connection)):
            connection.execute(
                "INSERT INTO logs (name, partitions) VALUES (?, ?)",
                (options.name, settle_partitions(url, options, None, default=1)),
            )
        return found

    database = Database(url, options, durable=True)
    try:
        await database.open(create=options.access is Access.CREATE)
        found = await database.read(find)
        if found is None:
            return SqliteLog(database, *await database.write(create))
        return SqliteLog(database, *found)
    except BaseException:
        await database.close()
        raise
