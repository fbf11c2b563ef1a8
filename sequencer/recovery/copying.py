"""Fills a target log from a source, either byte for byte or spread over other partitions."""

import secrets
from contextlib import aclosing

from msgspec import Struct
from msgspec.structs import replace

from sequencer.engine.chain import Chain, decode_intact
from sequencer.errors import InvalidInput, LogDamaged, LogMismatch
from sequencer.recovery.appender import Appender
from sequencer.recovery.deployment import Deployment
from sequencer.recovery.rebuild import catch_up
from sequencer.recovery.sources import EventSource
from sequencer.recovery.unfinished import UnmarkedStore, is_unfinished, set_unfinished, unmarked
from sequencer.recovery.verify import verify
from sequencer.routing import partition_of
from storage_adapters.copy_marks import UNFINISHED, read_copy_mark, set_copy_mark
from storage_adapters.events.event import Entry, Event, note_of
from storage_adapters.events.notes import Filler, Resume
from storage_adapters.loggers import logger
from storage_adapters.ports import START

ONTO_ITSELF = "the target's log and store must not be the source's; give other URLs or a new name"
_MAX_WAITING_BYTES = 32 * 1024 * 1024


class Copied(Struct, frozen=True, kw_only=True):
    """What a `copy` or an `import_log` has done."""

    #: The events that this run wrote, and those that the target now holds and were verified.
    written: int
    events: int
    partitions: int
    sealed: bool


class Copier:
    def __init__(self, source: EventSource, target: Deployment, *, restoring: bool = False) -> None:
        """When `restoring`, the target's store may be one that has outlived its log."""
        self._source = source
        self._target = target
        self._spread = source.partitions != target.log.partitions
        self._restoring = restoring and not self._spread
        self._appenders: list[Appender] = []
        #: The offset and digest of the last event copied, by source and target partition.
        self._reached: dict[tuple[int, int], tuple[int, str]] = {}
        self._written = 0
        self._verified: dict[int, int] = {}

    async def begin(self, *, matched: bool = False) -> None:
        """Find how far an earlier run came. Refuses a target that holds anything else.

        If the caller has `matched` the target's events with the source's, they are not read again.
        """
        log, store = self._target.log, self._target.store
        for partition in range(log.partitions):
            chain, head = Chain(log, partition), await log.head(partition)
            checkpoint = unmarked(await self._target.checkpoint(partition))
            if not (self._restoring or await chain.holds(checkpoint)):
                raise LogMismatch(
                    f"the store at {store.address} has seen events that the log at {log.address} "
                    "does not hold; check the URLs and the name"
                )
            await log.require_durable(partition, head)
            self._appenders.append(Appender(log, partition, head, await chain.last_format()))
            if self._spread:
                await self._trace(chain, partition)
            elif head != START:
                self._reached[partition, partition] = (head.offset - 1, head.digest)
        if matched:
            self._verified = {at: last for (at, _), (last, _) in self._reached.items()}
        elif self._reached:
            await self._require_prefix()

    async def mark(self, source: Deployment | None = None) -> None:
        """Keep writers off the target, unless its log or its store turns out to be `source`'s.

        URLs cannot tell, since a server has many names. A mark that shows on both sides can.
        """
        log, store = self._target.log, self._target.store
        if source and await read_copy_mark(log, 0) != UNFINISHED:
            await set_copy_mark(log, 0, probe := f"probe {secrets.token_hex(8)}")
            # On Kafka a writer's records bury the probe, so it must still be there afterwards.
            if (
                await read_copy_mark(source.log, 0) == probe
                or await read_copy_mark(log, 0) != probe
            ):
                raise InvalidInput(ONTO_ITSELF)
        await set_unfinished(store, 0, unfinished=True)
        if source and is_unfinished(await source.checkpoint(0)):
            await set_unfinished(store, 0, unfinished=False)
            raise InvalidInput(ONTO_ITSELF)
        await self._set_marks(unfinished=True)

    async def transfer(self) -> None:
        """Write what the source has beyond the target. May be repeated."""
        async with aclosing(self._source.batches()) as batches:
            async for partition, batch in batches:
                for entry, event in batch:
                    for target in self._targets(partition, event):
                        if entry.offset > self._reached.get((partition, target), (0,))[0]:
                            await self._write(partition, entry, event, self._appenders[target])
                if sum(appender.size_bytes for appender in self._appenders) > _MAX_WAITING_BYTES:
                    await self._flush()
        await self._flush()

    async def finish(self, *, sealed: bool) -> Copied:
        """Call once the target has every event."""
        store_is_ahead = self._restoring and await self._replace_store()
        await self._set_marks(unfinished=False)
        if store_is_ahead:
            raise LogMismatch(
                f"the log is restored, but the store at {self._target.store.address} has seen "
                "events that the backup lacks. Keep that store, and go on with `sequencer resume`"
            )
        await self._fill_and_verify(self._target)
        logger.info("%d events copied to %s", self._written, self._target.log.address)
        events = sum(appender.end.offset - 1 for appender in self._appenders)
        return Copied(
            written=self._written, events=events, partitions=len(self._appenders), sealed=sealed
        )

    async def verify_so_far(self) -> None:
        """Fill the target's store and verify the events copied so far, but keep writers out."""
        await self._set_marks(unfinished=True)  # The store may have been emptied meanwhile.
        await self._fill_and_verify(replace(self._target, store=UnmarkedStore(self._target.store)))

    async def _fill_and_verify(self, target: Deployment) -> None:
        for partition, appender in enumerate(self._appenders):
            await catch_up(target, partition)
            await Chain(target.log, partition).require(appender.end, "the copy")
            first = self._verified.get(partition, 1)
            report = await verify(target, [partition], first=first, page=range(0), in_copy=True)
            if not report.clean:
                raise LogDamaged(
                    f"the copy at {target.log.address} has findings; run `sequencer verify` on it "
                    "and on its source"
                )
            self._verified[partition] = max(1, appender.end.offset - 1)

    async def _set_marks(self, *, unfinished: bool) -> None:
        for partition in range(len(self._appenders)):
            await set_copy_mark(self._target.log, partition, UNFINISHED if unfinished else "")
            await set_unfinished(self._target.store, partition, unfinished=unfinished)

    async def _replace_store(self) -> bool:
        """Clear a store that has outlived its log, since its positions are the old log's.

        A partition that has seen more than the backup is kept for `resume`. True if there is one.
        """
        log, store = self._target.log, self._target.store
        ahead = False
        for partition in range(log.partitions):
            checkpoint = unmarked(await self._target.checkpoint(partition))
            if await Chain(log, partition).holds(checkpoint):
                await store.clear(partition)
            else:
                ahead = True
        return ahead

    def _targets(self, partition: int, event: Event) -> range | tuple[int, ...]:
        count = len(self._appenders)
        if not self._spread:
            return (partition,)
        if event.workspace:
            return (partition_of(event.workspace, count),)
        # A resume explains holes in workspaces that may now be anywhere. Fillers are not needed.
        return range(count) if isinstance(event.note, Resume) else ()

    async def _write(self, partition: int, entry: Entry, event: Event, to: Appender) -> None:
        self._written += 1
        if not self._spread:
            await to.add(entry)
            return
        # An origin is a place in another partition's commands, and would hide new ones here.
        moved = replace(event, origin=None, copied_from=(partition, entry.offset, entry.digest))
        if isinstance(moved.note, Resume):
            moved.note = replace(moved.note, lost=[], superseded=[])
        await to.link(moved)

    async def _flush(self) -> None:
        for appender in self._appenders:
            await appender.flush()

    async def _trace(self, chain: Chain, target: int) -> None:
        async with aclosing(chain.pages(START)) as pages:
            async for page in pages:
                for event in page.events:
                    if isinstance(event.note, Filler):  # An earlier import has ended with it.
                        continue
                    if event.copied_from is None:
                        raise self._foreign()
                    partition, offset, digest = event.copied_from
                    self._reached[partition, target] = (offset, digest)

    async def _require_prefix(self) -> None:
        """A digest vouches for all events before it, so the last one copied is enough."""
        unseen = {(partition, *point) for (partition, _), point in self._reached.items()}
        last_digests = [START.digest] * self._source.partitions
        async with aclosing(self._source.batches()) as batches:
            async for partition, batch in batches:
                unseen -= {(partition, entry.offset, entry.digest) for entry, _ in batch}
                if batch:
                    last_digests[partition] = batch[-1][0].digest
        if unseen and not self._restoring:
            raise self._foreign()
        for partition, offset, _ in sorted(unseen):
            await self._require_filler(partition, offset, last_digests[partition])
        self._source.rewind()

    async def _require_filler(self, partition: int, offset: int, after_digest: str) -> None:
        """The only event that the source may lack is the filler with which an import has ended."""
        chain = Chain(self._target.log, partition)
        entry = await chain.entry(offset)
        if not (entry and isinstance(note_of(entry), Filler)):
            raise self._foreign()
        if decode_intact(entry).previous != after_digest:
            raise LogMismatch(
                f"{chain.label} waits for a `resume`, as it does after an import from an archive, "
                "and can take no further events from this source; import into a new log"
            )

    def _foreign(self) -> LogMismatch:
        return LogMismatch(
            f"the log at {self._target.log.address} holds events that are not from this source. "
            "If it is the same log and has only gone on since, keep it: it is the newer one. "
            "Otherwise use a new log, or another name"
        )
