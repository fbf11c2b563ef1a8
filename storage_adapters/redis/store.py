"""The store in Redis. A partition's values and checkpoint share one hash, and are lost together.

NAME is the application's name, percent-encoded, and P is the partition.

    sequencer:{NAME}:store       A string: `VERSION PARTITIONS`.
    sequencer:{NAME:P}:state     A hash of the values, and of the mark that `scripts` describes.
    sequencer:{NAME:P}:expiries  A sorted set of the keys that expire, scored in milliseconds.
    sequencer:{NAME:P}:agenda    A sorted set of the keys that are listed in order.
"""

import re
from collections.abc import AsyncGenerator, Sequence
from typing import Any
from urllib.parse import quote

from storage_adapters.errors import StorageError, StoreDamaged, require_known_format
from storage_adapters.ports import (
    ORDERED_PREFIX,
    START,
    STORE_FORMAT,
    Access,
    Checkpoint,
    Flush,
    Options,
    Snapshot,
    Store,
)
from storage_adapters.redis.cluster import Cluster
from storage_adapters.redis.scripts import CLEAR, FLUSH, MARK_FIELD, READ, SCAN, unpack
from storage_adapters.redis.url import RedisUrl

_MARK = re.compile(rb"\d+ (\d{1,19}) (\d{1,19}) (\d{1,19}) ([ -~]*)")
_FORMAT = re.compile(rb"\d{1,9}(?= )")
_RECORD = re.compile(rb"\d+ (\d{1,9})")


class RedisStore(Store):
    def __init__(self, cluster: Cluster, options: Options) -> None:
        self.address = cluster.address
        self._cluster = cluster
        self._access = options.access
        self._name = quote(options.name, safe="").encode()
        self._record_key = b"sequencer:{%b}:store" % self._name
        self._partitions: int | None = None

    async def open(self) -> None:
        """Refuse a server or a store that this release cannot use safely."""
        await self._cluster.open()
        await self._recorded_partitions()

    async def bind(self, partitions: int) -> int:
        recorded = await self._recorded_partitions()
        if recorded is None and self._access is not Access.READ:
            record = b"%d %d" % (STORE_FORMAT, partitions)
            await self._write(self._record_key, [b"SET", self._record_key, record, b"NX"])
            recorded = await self._recorded_partitions()
        self._partitions = recorded or partitions
        return self._partitions

    async def read(self, partition: int, keys: Sequence[str]) -> Snapshot:
        mark, *packed = await self._query(READ, partition, *map(str.encode, keys))
        pairs = zip(keys, unpack(*packed), strict=True)
        return self._snapshot(mark, {key: value for key, value in pairs if value is not None})

    async def flush(self, partition: int, flush: Flush) -> Snapshot:
        if flush.base == START and self._partitions:
            await self.bind(self._partitions)  # This is how an emptied server fills again.
        return self._snapshot(await self._change(FLUSH, partition, *_flush_arguments(flush)), {})

    async def ordered_keys(self, partition: int, after: str, before: str, limit: int) -> list[str]:
        key = self._key(partition, b"agenda")
        bounds = f"({after}".encode(), f"({before}".encode()
        command = [b"ZRANGEBYLEX", key, *bounds, b"LIMIT", b"0", b"%d" % limit]
        return [self._text(found) for found in await self._cluster.run(key, command)]

    async def scan(self, partition: int) -> AsyncGenerator[Snapshot, None]:
        cursor, server = None, b""
        while cursor != b"0":
            mark, cursor, server, *packed = await self._query(
                SCAN, partition, cursor or b"0", server
            )
            items = unpack(*packed)
            pairs = zip(items[::2], items[1::2], strict=True)
            if values := {self._text(key): value for key, value in pairs if key != MARK_FIELD}:
                yield self._snapshot(mark, values)

    async def clear(self, partition: int) -> None:
        self._require_known(await self._change(CLEAR, partition))

    async def close(self) -> None:
        await self._cluster.close()

    async def _query(self, script: bytes, partition: int, *arguments: bytes) -> Any:
        state = self._key(partition, b"state")
        return await self._cluster.run(state, [b"EVAL", script, b"1", state, *arguments])

    async def _change(self, script: bytes, partition: int, *arguments: bytes) -> Any:
        # While a cluster moves a slot, a script that empties a key fails half-way at its next use
        # of that key. Naming a key that never exists makes Redis refuse the whole script instead.
        roles = b"state", b"expiries", b"agenda", b"absent"
        keys = [self._key(partition, role) for role in roles]
        return await self._write(keys[0], [b"EVAL", script, b"%d" % len(keys), *keys, *arguments])

    async def _write(self, key: bytes, command: list[bytes]) -> Any:
        """Every write is conditional or a clearing, so sending one twice does no harm."""
        if self._access is Access.READ:
            raise StorageError(f"{self.address} was opened for reading only")
        return await self._cluster.run(key, command, write=True)

    async def _recorded_partitions(self) -> int | None:
        record = await self._cluster.run(self._record_key, [b"GET", self._record_key])
        if record is None:
            return None
        self._require_known(record)
        if not (match := _RECORD.fullmatch(record)):
            key = self._record_key.decode()
            raise StoreDamaged(f"the key {key} at {self.address} cannot be read; delete it")
        return int(match[1])

    def _key(self, partition: int, role: bytes) -> bytes:
        return b"sequencer:{%b:%d}:%b" % (self._name, partition, role)

    def _snapshot(self, mark: bytes | None, values: dict[str, bytes]) -> Snapshot:
        if mark is None and not values:
            return Snapshot()
        self._require_known(mark or b"")
        if not (match := _MARK.fullmatch(mark or b"")):
            raise StoreDamaged(f"a checkpoint at {self.address} cannot be read; rebuild the store")
        generation, offset, position, digest = match.groups()
        checkpoint = Checkpoint(int(offset), digest.decode(), int(position))
        return Snapshot(checkpoint, int(generation), values)

    def _require_known(self, versioned: bytes) -> None:
        if found := _FORMAT.match(versioned):
            require_known_format(f"the store at {self.address}", int(found[0]), STORE_FORMAT)

    def _text(self, key: bytes) -> str:
        try:
            return key.decode()
        except UnicodeError:
            raise StoreDamaged(f"a key at {self.address} is not text; rebuild the store") from None


def _flush_arguments(flush: Flush) -> list[bytes]:
    values: list[bytes] = []
    expiries: list[bytes] = []
    ordered: list[bytes] = []
    deletes: list[bytes] = []
    for key, value in flush.changes.items():
        field = key.encode()
        if value is None:
            deletes.append(field)
            continue
        values += field, value
        if key in flush.expiries_ms:
            expiries += b"%d" % flush.expiries_ms[key], field
        if key.startswith(ORDERED_PREFIX):
            ordered += b"0", field
    base, to = flush.base, flush.to
    mark = f"{STORE_FORMAT} {flush.outcome.generation} {to.offset} {to.position} {to.digest}"
    head = flush.generation, base.offset, base.digest, mark, flush.now_ms, flush.max_dropped
    arguments = [str(item).encode() for item in head]
    for items in (values, expiries, ordered, deletes):
        arguments.append(b"%d" % len(items))
        arguments += items
    return arguments


async def open_store(url: str, options: Options) -> Store:
    store = RedisStore(Cluster(RedisUrl(url), options.timeout_seconds), options)
    try:
        await store.open()
    except BaseException:
        await store.close()
        raise
    return store
