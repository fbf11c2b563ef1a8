"""The store in PostgreSQL: a row per key, and a checkpoint row per partition.

Only the rows of the checkpoint's epoch count, so clearing is one small update at any size.
"""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from functools import partial

from storage_adapters.errors import LogMismatch, StoreDamaged, require_known_format
from storage_adapters.pool import Pool
from storage_adapters.ports import (
    PAGE_BYTES,
    PAGE_ITEMS,
    STORE_FORMAT,
    Access,
    Checkpoint,
    Flush,
    Options,
    Snapshot,
    Store,
)
from storage_adapters.postgres.arrays import ByteaArray
from storage_adapters.postgres.connection import Parameters, PostgresConnection, Row
from storage_adapters.postgres.driver import CONNECTIONS, PostgresDriver, query
from storage_adapters.postgres.log import PostgresLog
from storage_adapters.postgres.schema import find_schema, id_of, mend_store
from storage_adapters.postgres.turns import Turns
from storage_adapters.rules import logger

_SWEEP_ROWS = 20_000

_MINE = "store = %(store)s AND partition = %(partition)s"
_MARK = "next_offset, digest, position, generation"
_CHECKPOINT = f"FROM sequencer.checkpoints mark WHERE {_MINE}"
_STATE = f"FROM sequencer.state WHERE {_MINE} AND epoch = mark.epoch"
# A seek per key: with stale statistics, `key = ANY` can be planned as a walk of the partition.
_READ = f"""SELECT {_MARK}, ARRAY(
    SELECT (SELECT value {_STATE} AND key = wanted) FROM unnest(%(keys)b) wanted) {_CHECKPOINT}"""
_ORDERED_KEYS = f"""SELECT ARRAY(SELECT key {_STATE} AND key > %(after)s AND key < %(before)s
    ORDER BY key LIMIT %(limit)s) {_CHECKPOINT}"""
_PAGE = f"""SELECT {_MARK}, keys, page.values FROM (SELECT * {_CHECKPOINT}) mark, LATERAL (
    SELECT array_agg(key) AS keys, array_agg(value) AS values FROM (
        SELECT key, value, sum(length(value)) OVER (ORDER BY key ROWS UNBOUNDED PRECEDING)
            - length(value) AS bytes_before
        {_STATE} AND key >= %(first)s ORDER BY key LIMIT {PAGE_ITEMS}
    ) sized WHERE bytes_before < {PAGE_BYTES}) page WHERE keys IS NOT NULL"""
# The function compares a range of offsets, which is left empty unless the digest is the base's.
_FLUSH = f"""SELECT {_MARK} FROM sequencer.flush(
    %(store)s, %(partition)s::integer, %(generation)s, %(base_offset)s,
    CASE coalesce((SELECT digest {_CHECKPOINT} FOR UPDATE), '')
        WHEN %(base_digest)s THEN %(base_offset)s::bigint ELSE 0 END,
    %(to_generation)s, %(to_offset)s, %(to_digest)s, %(to_position)s,
    %(keys)b, %(values)b, %(expiries_ms)s::bigint[], %(deletes)b,
    %(now_ms)s, %(max_dropped)s)"""
_CLEAR = """INSERT INTO sequencer.checkpoints AS mark VALUES (%(store)s, %(partition)s, 1, 1)
    ON CONFLICT (store, partition) DO UPDATE
    SET epoch = mark.epoch + 1, generation = mark.generation + 1,
        next_offset = DEFAULT, digest = DEFAULT, position = DEFAULT
    RETURNING epoch"""
_SWEEP = f"""WITH swept AS (DELETE FROM sequencer.state WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM sequencer.state WHERE {_MINE} AND epoch < %(epoch)s LIMIT {_SWEEP_ROWS}
    )) RETURNING 1) SELECT 1 FROM swept LIMIT 1"""
_FIND = "SELECT format, partitions FROM sequencer.stores WHERE id = %(store)s"
_RECORD = f"""INSERT INTO sequencer.stores AS known
    VALUES (%(store)s, %(name)s, {STORE_FORMAT}, nullif(%(partitions)s, 0))
    ON CONFLICT (id) DO UPDATE SET partitions = coalesce(known.partitions, excluded.partitions)"""


class PostgresStore(Store):
    def __init__(
        self,
        address: str,
        pool: Pool[PostgresConnection],
        options: Options,
        turns: Turns | None = None,
    ) -> None:
        self.address = address
        self._name = options.name
        self._store = id_of(options.name)
        self._writing = options.access is not Access.READ
        self._partitions: int | None = None
        self._pool = pool
        self._look = turns.read if turns else partial(query, pool)
        # So that flushes never take the connections that reads and appends need.
        self._one_write = asyncio.Lock()

    async def open(self) -> None:
        await find_schema(self._pool, self.address, create=self._writing)
        if not (found := await self._read(_FIND)) and self._writing:
            found = await self._record()
        if found:
            require_known_format(f"the store at {self.address}", found[0], STORE_FORMAT)

    async def bind(self, partitions: int) -> int:
        self._partitions = partitions
        found = await self._read(_FIND)
        if not (found and found[1]) and self._writing:
            found = await self._record()
        return int(found[1]) if found and found[1] else partitions

    async def read(self, partition: int, keys: Sequence[str]) -> Snapshot:
        wanted = ByteaArray([key.encode() for key in keys])
        if not (row := await self._read(_READ, partition=partition, keys=wanted)):
            return Snapshot()
        pairs = zip(keys, row[-1], strict=True)
        return _snapshot(row, {key: value for key, value in pairs if value is not None})

    async def flush(self, partition: int, flush: Flush) -> Snapshot:
        # In order, each page of the index is visited once.
        puts = {key: value for key, value in sorted(flush.changes.items()) if value is not None}
        expiry = flush.expiries_ms.get
        row = await self._write(
            _FLUSH,
            partition=partition,
            generation=flush.generation,
            base_offset=flush.base.offset,
            base_digest=flush.base.digest,
            to_generation=flush.outcome.generation,
            to_offset=flush.to.offset,
            to_digest=flush.to.digest,
            to_position=flush.to.position,
            keys=ByteaArray([key.encode() for key in puts]),
            values=ByteaArray(list(puts.values())),
            expiries_ms="{" + ",".join([str(expiry(key, "NULL")) for key in puts]) + "}",
            deletes=ByteaArray([key.encode() for key in flush.changes if key not in puts]),
            now_ms=flush.now_ms,
            max_dropped=flush.max_dropped,
        )
        return _snapshot(row, {})

    async def ordered_keys(self, partition: int, after: str, before: str, limit: int) -> list[str]:
        row = await self._read(
            _ORDERED_KEYS,
            partition=partition,
            after=after.encode(),
            before=before.encode(),
            limit=limit,
        )
        return self._texts(row[0]) if row else []

    async def scan(self, partition: int) -> AsyncGenerator[Snapshot, None]:
        first = b""
        while row := await self._read(_PAGE, partition=partition, first=first):
            keys, values = row[-2:]
            first = max(keys) + b"\0"
            yield _snapshot(row, dict(zip(self._texts(keys), values, strict=True)))

    async def clear(self, partition: int) -> None:
        (epoch,) = await self._write(_CLEAR, partition=partition)
        while await self._write(_SWEEP, partition=partition, epoch=epoch):
            pass

    async def close(self) -> None:
        await self._pool.close()

    async def _record(self) -> Row:
        await self._row(_RECORD, {"name": self._name, "partitions": self._partitions or 0})
        return await self._row(_FIND, {})

    async def _read(self, statement: str, **parameters: object) -> Row:
        try:
            rows = await self._look(statement, {**parameters, "store": self._store})
            return rows[0] if rows else ()
        except LogMismatch:  # A table is missing, and what the store held is lost with it.
            if not self._writing:
                return ()
        await self._mend()
        return await self._row(statement, parameters)

    async def _write(self, statement: str, **parameters: object) -> Row:
        async with self._pool.deadline(), self._one_write:
            try:
                return await self._row(statement, parameters)
            except LogMismatch:
                if not self._writing:
                    raise
            await self._mend()
            return await self._row(statement, parameters)

    async def _mend(self) -> None:
        logger.warning("the store at %s has lost its tables, and starts afresh", self.address)
        await mend_store(self._pool, self.address)
        await self._record()

    async def _row(self, statement: str, parameters: Parameters) -> Row:
        """The statement's one row, or an empty one."""
        rows = await query(self._pool, statement, {**parameters, "store": self._store})
        return rows[0] if rows else ()

    def _texts(self, keys: list[bytes]) -> list[str]:
        try:
            return [key.decode() for key in keys]
        except UnicodeError:
            raise StoreDamaged(f"a key at {self.address} is not text; rebuild the store") from None


def _snapshot(row: Row, values: dict[str, bytes]) -> Snapshot:
    return Snapshot(Checkpoint(*row[:3]), row[3], values)


async def open_store(url: str, options: Options) -> Store:
    driver = PostgresDriver(url, options)
    store = PostgresStore(driver.address, Pool(driver, CONNECTIONS), options)
    try:
        await store.open()
    except BaseException:
        await store.close()
        raise
    return store


async def open_store_beside(log: PostgresLog, options: Options) -> Store:
    """The store in the log's database. They share their connections, so closing one closes both."""
    store = PostgresStore(log.address, log.pool, options, log.turns)
    await store.open()
    return store
