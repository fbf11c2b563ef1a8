"""The PLog in PostgreSQL: a row per event, and one statement with one commit per append."""

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Any

import psycopg

from storage_adapters.errors import LogMismatch, OutcomeUnknown, StorageError, Unavailable
from storage_adapters.events.event import Entry
from storage_adapters.pool import Pool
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
from storage_adapters.postgres.arrays import ByteaArray
from storage_adapters.postgres.connection import Parameters, PostgresConnection, Row, rolled_back
from storage_adapters.postgres.driver import CONNECTIONS, PostgresDriver, query
from storage_adapters.postgres.durability import DURABLE, read_durably
from storage_adapters.postgres.schema import find_schema, id_of
from storage_adapters.postgres.turns import Turns
from storage_adapters.rules import (
    Verdict,
    judge_append,
    logger,
    require_consecutive,
    settle_partitions,
)

_MAX_OFFSET = 2**63 - 1

_MINE = "FROM sequencer.plog WHERE log = %(log)s AND partition = %(partition)s"
_NEWEST = f"{_MINE} ORDER BY plog_offset DESC LIMIT 1"
_LAST_OFFSET = f"coalesce((SELECT plog_offset {_NEWEST}), 0)"
_DIGEST_BEFORE = f"(SELECT digest {_MINE} AND plog_offset = %(before)s)"
_DIGEST_AT_END = f"(SELECT digest {_MINE} AND plog_offset = %(end)s)"
_SURROUNDINGS = f"SELECT {_LAST_OFFSET}, {_DIGEST_BEFORE}, {_DIGEST_AT_END}"
_INSERT = f"""INSERT INTO sequencer.plog (log, partition, plog_offset, digest, event)
    SELECT %(log)s, %(partition)s, %(before)s + n, encode(digest, 'escape'), {{event}}
    FROM unnest(%(digests)b, %(events)b) WITH ORDINALITY AS entries (digest, event, n)
    WHERE {DURABLE} AND (%(before)s = 0 OR {_DIGEST_BEFORE} = %(digest)s)"""
# Of two appends that both see the same end, the primary key lets only one commit.
_APPEND = f"""{_INSERT} AND {_LAST_OFFSET} = %(before)s
    AND (SELECT %(insist)s OR pg_try_advisory_xact_lock_shared(%(lock)s))"""
_OVERWRITE = f"""{_INSERT} ON CONFLICT (log, partition, plog_offset)
    DO UPDATE SET digest = excluded.digest, event = excluded.event"""
_PAGE = f"""SELECT plog_offset, {{event}}, digest, {_LAST_OFFSET} FROM (
        SELECT *, sum(octet_length(event)) OVER (ORDER BY plog_offset ROWS UNBOUNDED PRECEDING)
            - octet_length(event) AS bytes_before
        {_MINE} AND plog_offset BETWEEN %(first)s AND %(last)s
        ORDER BY plog_offset LIMIT {PAGE_ITEMS}
    ) page WHERE bytes_before < {PAGE_BYTES} ORDER BY plog_offset"""
_HEADS = """SELECT coalesce(plog_offset, 0) + 1, coalesce(digest, '')
    FROM unnest(string_to_array(%(partitions)s, ',')::integer[]) WITH ORDINALITY AS asked (part, n)
    LEFT JOIN LATERAL (
        SELECT plog_offset, digest FROM sequencer.plog WHERE log = %(log)s AND partition = part
        ORDER BY plog_offset DESC LIMIT 1
    ) newest ON true ORDER BY n"""
_FIRST_OFFSET = f"coalesce((SELECT plog_offset {_MINE} ORDER BY plog_offset LIMIT 1), 1)"
_TRIM = f"""DELETE {_MINE} AND {_DIGEST_BEFORE} = %(digest)s
    AND plog_offset < least(%(before)s, {_FIRST_OFFSET} + {TRIM_EVENTS})"""
_TRAITS = """SELECT atttypid = 'text'::regtype, current_setting('fsync')::boolean
    FROM pg_catalog.pg_attribute
    WHERE attrelid = 'sequencer.plog'::regclass AND attname = 'event'"""


class PostgresLog(PLog):
    def __init__(
        self,
        driver: PostgresDriver,
        pool: Pool[PostgresConnection],
        log: int,
        partitions: int,
        events_are_text: bool,
    ) -> None:
        self.address = driver.address
        self.partitions = partitions
        self._log = log
        #: Both are shared with a store in the same database.
        self.pool = pool
        self.turns = Turns(pool, log, driver.timeout_seconds)
        #: Partitions where an append that ended unknown might yet land.
        self._in_doubt: set[int] = set()
        stored = "convert_from(event, 'UTF8')" if events_are_text else "event"
        self._append = _APPEND.format(event=stored)
        self._overwrite = _OVERWRITE.format(event=stored)
        self._page = _PAGE.format(event="convert_to(event, 'UTF8')" if events_are_text else "event")

    async def append(
        self,
        partition: int,
        after: Checkpoint,
        entries: Sequence[Entry],
        *,
        overwrite: bool = False,
    ) -> Checkpoint | None:
        require_consecutive(after, entries)
        # Giving way says "never in the log", which is not ours to say of an append in doubt.
        insist = overwrite or partition in self._in_doubt or self.turns.is_mine(partition)
        parameters = self._where(partition) | {
            "before": after.offset - 1,
            "end": entries[-1].offset,
            "digest": after.digest,
            "digests": ByteaArray([entry.digest.encode() for entry in entries]),
            "events": ByteaArray([entry.data for entry in entries]),
            "insist": insist,
            "lock": self.turns.lock_of(partition),
        }
        statement = self._overwrite if overwrite else self._append
        won = await self._insert(partition, statement, parameters)
        while not won:
            [(last_offset, before, at_end)] = await query(self.pool, _SURROUNDINGS, parameters)
            verdict = judge_append(
                after,
                entries,
                last_offset=last_offset,
                digest_before=before,
                digest_at_end=at_end,
                overwrite=overwrite,
            )
            if verdict is Verdict.ALREADY_WRITTEN:
                await self._confirm(partition, Checkpoint.after(entries[-1]))
                won = True
            elif verdict is Verdict.WRITE and insist:
                won = await self._insert(partition, statement, parameters)
            else:
                break
        self._in_doubt.discard(partition)
        return Checkpoint.after(entries[-1]) if won else None

    async def read(
        self, partition: int, first: int, last: int | None = None, *, position: int | None = None
    ) -> AsyncGenerator[list[Entry], None]:
        last = _MAX_OFFSET if last is None else min(last, _MAX_OFFSET)
        # The query is not cut at `stop`, so that a trim between two pages shows as a gap.
        stop = last
        while first <= stop:
            parameters = self._where(partition) | {"first": first, "last": last}
            rows = await self.turns.read(self._page, parameters)
            if not rows:
                return
            reached, _, _, end = rows[-1]
            first, stop = reached + 1, min(stop, end)
            yield _entries(rows)

    async def head(self, partition: int) -> Checkpoint:
        statement = f"SELECT plog_offset + 1, digest {_NEWEST}"
        rows = await self.turns.read(statement, self._where(partition))
        return Checkpoint(*rows[0]) if rows else START

    async def heads(self, partitions: Sequence[int]) -> list[Checkpoint]:
        parameters = {"log": self._log, "partitions": ",".join(map(str, partitions))}
        return [Checkpoint(*row) for row in await query(self.pool, _HEADS, parameters)]

    async def require_durable(self, partition: int, checkpoint: Checkpoint) -> None:
        if not (before := checkpoint.offset - 1):
            return
        await self.turns.end(partition)  # No writer is to wait for a reader's standby.
        parameters = self._where(partition) | {"before": before}
        if await read_durably(self.pool, _DIGEST_BEFORE, parameters) != checkpoint.digest:
            raise LogMismatch(
                f"the log at {self.address} no longer holds event {before} of partition "
                f"{partition} as it was read; a failover or a restore has taken it away"
            )

    @asynccontextmanager
    async def turn(
        self,
        partition: int,
        first: int | None = None,
        get_ready: Callable[[], Awaitable[object]] | None = None,
    ) -> AsyncIterator[list[Entry] | None]:
        parameters = self._where(partition) | {"first": first or _MAX_OFFSET, "last": _MAX_OFFSET}
        async with self.turns.take(partition, self._page, parameters) as rows:
            is_whole = rows and rows[0][0] == first and rows[-1][0] == rows[-1][3]
            yield _entries(rows) if rows and is_whole else None

    async def start(self, partition: int) -> int:
        [(offset,)] = await self.turns.read(f"SELECT {_FIRST_OFFSET}", self._where(partition))
        return int(offset)

    async def trim(self, partition: int, kept: Checkpoint) -> None:
        parameters = self._where(partition) | {"before": kept.offset - 1, "digest": kept.digest}
        await query(self.pool, _TRIM, parameters)

    async def close(self) -> None:
        await self.pool.close()

    def _where(self, partition: int) -> dict[str, object]:
        return {"log": self._log, "partition": partition}

    async def _confirm(self, partition: int, end: Checkpoint) -> None:
        """An append that is found in the log has won only once it is durable there."""
        self._in_doubt.add(partition)
        try:
            await self.require_durable(partition, end)
        except (Unavailable, LogMismatch) as error:
            raise OutcomeUnknown(f"an append is not known to be replicated: {error}") from None

    async def _insert(self, partition: int, statement: str, parameters: Parameters) -> bool:
        """Whether the statement wrote the events. It commits by itself."""
        unanswered = False

        async def work(connection: PostgresConnection) -> bool:
            nonlocal unanswered
            unanswered = True
            try:
                written = bool((await connection.execute(statement, parameters)).command_tuples)
            except psycopg.Error as error:
                unanswered = not rolled_back(error)
                if not isinstance(error, psycopg.errors.UniqueViolation):
                    raise
                written = False
            unanswered = False
            return written

        try:
            return await self.turns.write(partition, work)
        except StorageError as error:
            if unanswered:
                raise OutcomeUnknown(f"an append may or may not be committed: {error}") from None
            raise
        finally:
            if unanswered:
                self._in_doubt.add(partition)


def _entries(page: list[Row]) -> list[Entry]:
    return [Entry(offset, data, digest) for offset, data, digest, _ in page]


async def _settle(pool: Pool[PostgresConnection], address: str, options: Options) -> int:
    """The partition count, once the log is found or created."""
    row = {"id": id_of(options.name), "name": options.name}
    create = f"""INSERT INTO sequencer.logs SELECT %(id)s, %(name)s, %(partitions)s
        WHERE {DURABLE} ON CONFLICT DO NOTHING"""
    exists = await find_schema(pool, address, create=options.access is Access.CREATE)
    while not (exists and (found := await _recorded_partitions(pool, row, options.access))):
        partitions = settle_partitions(address, options, None, default=1)
        await query(pool, create, row | {"partitions": partitions})
    return settle_partitions(address, options, found, default=1)


async def _recorded_partitions(
    pool: Pool[PostgresConnection], row: Parameters, access: Access
) -> Any:
    subquery = "(SELECT partitions FROM sequencer.logs WHERE id = %(id)s)"
    if access is Access.READ:
        return (await query(pool, f"SELECT {subquery}", row))[0][0]
    # Were the row lost in a failover, the log could be made again with another partition count.
    return await read_durably(pool, subquery, row)


async def open_log(url: str, options: Options) -> PLog:
    driver = PostgresDriver(url, options)
    pool = Pool(driver, CONNECTIONS)
    try:
        partitions = await _settle(pool, driver.address, options)
        [(events_are_text, fsync)] = await query(pool, _TRAITS)
    except BaseException:
        await pool.close()
        raise
    if not fsync:
        logger.warning(
            "%s has fsync off: a power cut can repeat numbers, unless the service makes commits "
            "durable in another way, as Neon does",
            driver.address,
        )
    return PostgresLog(driver, pool, id_of(options.name), partitions, events_are_text)
