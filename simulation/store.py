"""The store under faults."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

from simulation.loop import at_once
from simulation.world import Fault, World
from storage_adapters.errors import Unavailable
from storage_adapters.memory import MemoryStore
from storage_adapters.ports import Checkpoint, Flush, Snapshot

#: Given a partition, its checkpoint's offset and its values, raises if they are wrong.
Audit = Callable[[int, int, dict[str, bytes]], None]
_FOREIGN = "of another history"


class FaultyStore(MemoryStore):
    def __init__(self, world: World, audit: Audit, *, digests: bool = True) -> None:
        """Without `digests` in its checkpoints, nothing can tell one history from another."""
        super().__init__()
        self._world = world
        self._audit = audit
        self._digests = digests
        self._backups: defaultdict[int, list[Any]] = defaultdict(list)

    async def read(self, partition: int, keys: Sequence[str]) -> Snapshot:
        await self._world.ask(Fault.STORE_SLOW, Fault.STORE_FAILS)
        snapshot = await super().read(partition, keys)
        await asyncio.sleep(self._world.latency(Fault.STORE_SLOW))
        return snapshot

    async def ordered_keys(self, partition: int, after: str, before: str, limit: int) -> list[str]:
        await self._world.ask(Fault.STORE_SLOW, Fault.STORE_FAILS)
        return await super().ordered_keys(partition, after, before, limit)

    async def flush(self, partition: int, flush: Flush) -> Snapshot:
        world = self._world
        if world.fires(Fault.FLUSH_STALE):
            world.land_after(world.pause(), lambda: self._land(partition, flush))
        elif not world.fires(Fault.STORE_FAILS):
            stored = await world.write(Fault.STORE_SLOW, lambda: self._land(partition, flush))
            if not world.fires(Fault.FLUSH_UNACKNOWLEDGED):
                return stored
        await asyncio.sleep(world.latency(Fault.STORE_SLOW))
        raise Unavailable("the simulated store does not answer")

    def disturb(self, partition: int) -> None:
        """Perhaps lose data, as a restart, a restore or an operator's rebuild does."""
        world, backups = self._world, self._backups[partition]
        if self.shares[partition].mark.checkpoint.offset == 1:
            return
        loading = "snapshot" in self.shares[partition].mark.checkpoint.digest
        if self._digests and not loading and world.fires(Fault.STORE_OF_A_COPY):
            self._flush_from_a_copy(partition)
        elif world.fires(Fault.STORE_EMPTIED):
            del self.shares[partition]
        elif world.fires(Fault.STORE_CLEARED):
            at_once(self.clear(partition))
        elif backups and world.fires(Fault.STORE_ROLLED_BACK):
            self.shares[partition] = _duplicate(world.random.choice(backups[-6:]))

    def _flush_from_a_copy(self, partition: int) -> None:
        """A writer on a copy of the log uses this store, until an operator notices."""
        world, mark = self._world, self.shares[partition].mark
        to = Checkpoint(mark.checkpoint.offset + world.random.randint(1, 3), _FOREIGN)
        changes: dict[str, bytes | None] = {
            key: b"{}" for key in self.shares[partition].values if key.startswith("n")
        }
        flush = Flush(base=mark.checkpoint, to=to, changes=changes, generation=mark.generation)
        at_once(super().flush(partition, flush))

        def repair() -> None:
            if self.shares[partition].mark.checkpoint.digest == _FOREIGN:
                at_once(self.clear(partition))

        world.land_after(world.pause(), repair)

    def _land(self, partition: int, flush: Flush) -> Snapshot:
        share = self.shares[partition]
        if share.mark.checkpoint.digest == _FOREIGN and not flush.applies_to(share.mark):
            return share.mark
        if Fault.STORE_ROLLED_BACK in self._world.rates:
            self._backups[partition].append(_duplicate(share))
        stored = at_once(super().flush(partition, flush))
        self._world.note(
            "flush", partition, flush.base.offset, flush.to.offset, stored.checkpoint.offset
        )
        if "snapshot" in stored.checkpoint.digest:
            self._world.tally["snapshot pages loaded"] += 1
        else:
            self._audit(partition, stored.checkpoint.offset, share.values)
        return stored


def _duplicate(share: Any) -> Any:
    return type(share)(**{name: copy(value) for name, value in vars(share).items()})
