"""A log and a store that last as long as their connection, for tests and trials."""

from collections import defaultdict
from collections.abc import AsyncGenerator, Sequence
from dataclasses import dataclass, field
from heapq import heappop, heappush, nsmallest

from storage_adapters.errors import InvalidInput
from storage_adapters.events.event import Entry
from storage_adapters.ports import (
    PAGE_ITEMS,
    START,
    Checkpoint,
    Flush,
    Options,
    PLog,
    Snapshot,
    Store,
)
from storage_adapters.rules import Verdict, judge_append, settle_partitions

URL = "memory://"


class MemoryLog(PLog):
    address = URL

    def __init__(self, partitions: int = 1) -> None:
        self.partitions = partitions
        self.entries: defaultdict[int, list[Entry]] = defaultdict(list)

    async def append(
        self,
        partition: int,
        after: Checkpoint,
        entries: Sequence[Entry],
        *,
        overwrite: bool = False,
    ) -> Checkpoint | None:
        stored = self.entries[partition]
        last = after.offset - 1 + len(entries)

        def digest_at(offset: int) -> str | None:
            return stored[offset - 1].digest if 1 <= offset <= len(stored) else None

        verdict = judge_append(
            after,
            entries,
            last_offset=len(stored),
            digest_before=digest_at(after.offset - 1),
            digest_at_end=digest_at(last),
            overwrite=overwrite,
        )
        if verdict is Verdict.WRITE:
            stored[after.offset - 1 : last] = entries
        return None if verdict is Verdict.LOST else Checkpoint.after(entries[-1])

    async def read(
        self, partition: int, first: int, last: int | None = None, *, position: int | None = None
    ) -> AsyncGenerator[list[Entry], None]:
        stored = self.entries[partition]
        end = len(stored) if last is None else min(last, len(stored))
        for start in range(first - 1, end, PAGE_ITEMS):
            yield stored[start : min(start + PAGE_ITEMS, end)]

    async def head(self, partition: int) -> Checkpoint:
        stored = self.entries[partition]
        return Checkpoint.after(stored[-1]) if stored else START

    async def close(self) -> None:
        """There is nothing to release."""


@dataclass
class _Share:
    """One partition of the store."""

    mark: Snapshot = field(default_factory=Snapshot)
    values: dict[str, bytes] = field(default_factory=dict)
    expiries_ms: dict[str, int] = field(default_factory=dict)
    soonest: list[tuple[int, str]] = field(default_factory=list)

    def drop_expired(self, now_ms: int) -> None:
        while self.soonest and self.soonest[0][0] <= now_ms:
            expires_ms, key = heappop(self.soonest)
            if self.expiries_ms.get(key) == expires_ms:
                del self.expiries_ms[key]
                self.values.pop(key, None)


class MemoryStore(Store):
    address = URL

    def __init__(self) -> None:
        self._partitions: int | None = None
        self.shares: defaultdict[int, _Share] = defaultdict(_Share)

    async def bind(self, partitions: int) -> int:
        self._partitions = self._partitions or partitions
        return self._partitions

    async def read(self, partition: int, keys: Sequence[str]) -> Snapshot:
        return self._snapshot(partition, keys)

    async def flush(self, partition: int, flush: Flush) -> Snapshot:
        share = self.shares[partition]
        if flush.applies_to(share.mark):
            for key, value in flush.changes.items():
                if value is None:
                    share.values.pop(key, None)
                else:
                    share.values[key] = value
            for key, expires_ms in flush.expiries_ms.items():
                share.expiries_ms[key] = expires_ms
                heappush(share.soonest, (expires_ms, key))
            share.drop_expired(flush.now_ms)
            share.mark = flush.outcome
        return share.mark

    async def ordered_keys(self, partition: int, after: str, before: str, limit: int) -> list[str]:
        return nsmallest(limit, (k for k in self.shares[partition].values if after < k < before))

    async def scan(self, partition: int) -> AsyncGenerator[Snapshot, None]:
        keys = list(self.shares[partition].values)
        for start in range(0, len(keys), PAGE_ITEMS):
            yield self._snapshot(partition, keys[start : start + PAGE_ITEMS])

    async def clear(self, partition: int) -> None:
        generation = self.shares[partition].mark.generation + 1
        self.shares[partition] = _Share(Snapshot(START, generation))

    async def close(self) -> None:
        """There is nothing to release."""

    def _snapshot(self, partition: int, keys: Sequence[str]) -> Snapshot:
        share = self.shares[partition]
        values = {key: share.values[key] for key in keys if key in share.values}
        return Snapshot(share.mark.checkpoint, share.mark.generation, values)


def _require_plain(url: str) -> None:
    if url != URL:
        raise InvalidInput(f"{URL} takes no host, path or options")


async def open_log(url: str, options: Options) -> PLog:
    _require_plain(url)
    return MemoryLog(settle_partitions(URL, options, recorded=None, default=1))


async def open_store(url: str, options: Options) -> Store:
    _require_plain(url)
    return MemoryStore()
