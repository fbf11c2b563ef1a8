"""The PLog in SQLite: a row per event, and one transaction with one fsync per append."""

import asyncio
import sqlite3
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from functools import partial

from storage_adapters.clocks import monotonic
from storage_adapters.errors import LogMismatch
from storage_adapters.events.event import Entry
from storage_adapters.ports import (
    PAGE_BYTES,
    PAGE_ITEMS,
    START,
    TRIM_EVENTS,
    Access,
    Checkpoint,
    Options,
    PLog,
)
from storage_adapters.rules import Verdict, judge_append, settle_partitions
from storage_adapters.sqlite.database import SqliteDatabase, Work
from storage_adapters.sqlite.rows import fetch_page, insert_rows
from storage_adapters.sqlite.turns import Turns

_PAGE = """SELECT offset, digest, CAST(event AS BLOB) FROM plog
    WHERE log = ? AND partition = ? AND offset BETWEEN ? AND ? ORDER BY offset LIMIT ?"""
_DIGEST = "SELECT digest FROM plog WHERE log = ? AND partition = ? AND offset = ?"
_LAST = """SELECT offset, digest FROM plog WHERE log = ? AND partition = ?
    ORDER BY offset DESC LIMIT 1"""
_FIRST = "SELECT offset FROM plog WHERE log = ? AND partition = ? ORDER BY offset LIMIT 1"
_DELETE_BEFORE = "DELETE FROM plog WHERE log = ? AND partition = ? AND offset < ?"
_MAX_OFFSET = 2**63 - 1
# A read of up to this many events, as in catching up, is not worth a hand-over to a thread.
_BRIEF_ITEMS = 128

#: Entries, and an offset past which there is nothing more to read.
_Page = tuple[list[Entry], int]


class SqliteLog(PLog):
    def __init__(self, database: SqliteDatabase, log: int, partitions: int) -> None:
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
        where = (self._log, partition)
        give_way = not overwrite and self._turns.is_anothers(partition)

        def work(connection: sqlite3.Connection) -> Checkpoint | None:
            last_offset, digest_before = connection.execute(_LAST, where).fetchone() or (0, None)
            digest_at_end = None
            if last_offset != after.offset - 1:
                digest_before = self._digest(partition, after.offset - 1, connection)
                digest_at_end = self._digest(partition, after.offset - 1 + len(entries), connection)
            verdict = judge_append(
                after,
                entries,
                last_offset=last_offset,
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

        try:
            return await self._database.briefly(work, write=True)
        finally:
            self._turns.end(partition)

    async def read(
        self, partition: int, first: int, last: int | None = None, *, position: int | None = None
    ) -> AsyncGenerator[list[Entry], None]:
        last = _MAX_OFFSET if last is None else min(last, _MAX_OFFSET)
        run: Callable[[Work[_Page]], Awaitable[_Page]] = self._database.briefly
        # The query is not cut at `stop`, so that a trim between two pages shows as a gap.
        items, stop = _BRIEF_ITEMS, last
        while first <= stop:
            page, end = await run(partial(self._page, partition, first, last, items))
            if not page:
                return
            first, stop = page[-1].offset + 1, min(stop, end)
            run, items = self._database.read, PAGE_ITEMS
            yield page

    async def head(self, partition: int) -> Checkpoint:
        return (await self.heads([partition]))[0]

    async def heads(self, partitions: Sequence[int]) -> list[Checkpoint]:
        def work(connection: sqlite3.Connection) -> list[Checkpoint]:
            rows = [connection.execute(_LAST, (self._log, each)).fetchone() for each in partitions]
            return [Checkpoint(row[0] + 1, row[1]) if row else START for row in rows]

        return await self._database.briefly(work)

    async def require_durable(self, partition: int, checkpoint: Checkpoint) -> None:
        # All that an open connection sees is durable: connection.py says why.
        def work(connection: sqlite3.Connection) -> None:
            if self._digest(partition, checkpoint.offset - 1, connection) != checkpoint.digest:
                raise LogMismatch(f"{self.address} no longer holds event {checkpoint.offset - 1}")

        if checkpoint.offset > 1:
            await self._database.briefly(work)

    async def start(self, partition: int) -> int:
        return await self._database.briefly(partial(self._start, partition))

    async def trim(self, partition: int, kept: Checkpoint) -> None:
        def work(connection: sqlite3.Connection) -> None:
            if self._digest(partition, kept.offset - 1, connection) == kept.digest:
                before = min(kept.offset - 1, self._start(partition, connection) + TRIM_EVENTS)
                connection.execute(_DELETE_BEFORE, (self._log, partition, before))

        started = monotonic()
        await self._database.write(work)
        # Writers poll for the file's lock, and would seldom find it free without this pause.
        await asyncio.sleep(monotonic() - started)

    def turn(
        self,
        partition: int,
        first: int | None = None,
        get_ready: Callable[[], Awaitable[object]] | None = None,
    ) -> AbstractAsyncContextManager[None]:
        return self._turns.take(partition, get_ready)

    async def close(self) -> None:
        self._turns.close()
        await self._database.close()

    def _start(self, partition: int, connection: sqlite3.Connection) -> int:
        row = connection.execute(_FIRST, (self._log, partition)).fetchone()
        return int(row[0]) if row else 1

    def _digest(self, partition: int, offset: int, connection: sqlite3.Connection) -> str | None:
        row = connection.execute(_DIGEST, (self._log, partition, offset)).fetchone()
        return row[0] if row else None

    def _page(
        self, partition: int, first: int, last: int, items: int, connection: sqlite3.Connection
    ) -> _Page:
        rows = fetch_page(connection.execute(_PAGE, (self._log, partition, first, last, items)))
        end = rows[-1][0] if rows else 0
        if len(rows) == items or sum([len(row[-1]) for row in rows]) >= PAGE_BYTES:
            end = connection.execute(_LAST, (self._log, partition)).fetchone()[0]
        return [Entry(offset, data, digest) for offset, digest, data in rows], end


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

    database = SqliteDatabase(url, options, durable=True)
    try:
        await database.open(create=options.access is Access.CREATE)
        found = await database.read(find)
        if found is None:
            return SqliteLog(database, *await database.write(create))
        return SqliteLog(database, *found)
    except BaseException:
        await database.close()
        raise
