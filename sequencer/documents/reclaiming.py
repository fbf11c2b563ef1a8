"""Ends overdue reservations, in the order of their expiry, as the store lists them."""

import asyncio
import inspect
from collections.abc import Callable, Iterable
from uuid import UUID

import msgspec

from projections.documents import due_before, reservation_key
from sequencer.documents.operation import check_object_ref
from sequencer.documents.reservations import ReclaimNumber
from sequencer.documents.results import Reclaimed, Reservation, number_fields
from sequencer.errors import Busy, ReservationRefused, SequencerError
from sequencer.processor.command import Answer, Command
from sequencer.processor.operations import Operation
from sequencer.processor.processor import Processor
from sequencer.tasks import stop
from storage_adapters.events.document_changes import ObjectRef, Reserve
from storage_adapters.loggers import logger
from storage_adapters.ports import ORDERED_PREFIX

_FILL_ATTEMPTS = 5
_BATCH = 200
# The longest that a slow resolver or store may hold up the first number of a partition.
_FIRST_RECLAIM_SECONDS = 2.0


async def reclaim(processor: Processor, partition: int) -> Reclaimed:
    tally = Reclaimed()
    after, before = ORDERED_PREFIX, _overdue_keys(processor)
    batch = min(_BATCH, processor.environment.settings.max_queued_commands)
    await _fill_store(processor, partition)
    while keys := await processor.store.ordered_keys(partition, after, before, batch):
        after = keys[-1]
        due = list(filter(None, await processor.read(partition, keys)))
        held = await processor.read(partition, (reservation_key(*each) for each in due))
        await _end(processor, [tenant for tenant, _ in due], held, tally)
    return tally


async def _fill_store(processor: Processor, partition: int) -> None:
    """A reclaim lists the reservations in the store, so first bring the store up to date."""
    for _ in range(_FILL_ATTEMPTS):
        await processor.read(partition, [])  # An empty read makes the partition catch up.
        if await processor.partition(partition).flush():
            return
    raise Busy(f"the store of partition {partition} keeps losing data; retry in 1 s")


async def reclaim_periodically(
    processor: Processor, partitions: Callable[[], Iterable[int]]
) -> None:
    while True:
        await asyncio.sleep(processor.environment.settings.reclaim_interval_seconds)
        for partition in list(partitions()):
            try:
                # Look at the store first, so that a partition with nothing overdue stays unopened.
                if await processor.store.ordered_keys(
                    partition, ORDERED_PREFIX, _overdue_keys(processor), 1
                ):
                    await reclaim(processor, partition)
            except SequencerError as error:
                logger.warning("partition %d cannot reclaim for now: %s", partition, error)


class FirstReclaim:
    """Reclaims each partition once, before the connection takes its first number there.

    A process that ends within the reclaim interval thus still fills the gaps that others left.
    """

    def __init__(self, processor: Processor) -> None:
        self._processor = processor
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._done: set[int] = set()

    def is_due(self, command: Command) -> bool:
        return self._processor.partition_of(command.workspace) not in self._done

    async def submit_after(self, command: Command, operation: Operation) -> Answer:
        await self.wait_for(self._processor.partition_of(command.workspace))
        return await self._processor.submit(command, operation)

    async def wait_for(self, partition: int) -> None:
        self._processor.partition(partition)  # Refuses a closed connection, or another loop.
        if partition not in self._tasks:
            self._tasks[partition] = asyncio.create_task(self._reclaim(partition))
        limit = self._processor.environment.settings.timeout_seconds
        await asyncio.wait([self._tasks[partition]], timeout=min(limit, _FIRST_RECLAIM_SECONDS))
        self._done.add(partition)

    async def close(self) -> None:
        for task in list(self._tasks.values()):
            await stop(task)

    async def _reclaim(self, partition: int) -> None:
        try:
            await reclaim(self._processor, partition)
        except SequencerError as error:
            logger.warning("partition %d cannot reclaim for now: %s", partition, error)


def _overdue_keys(processor: Processor) -> str:
    return due_before(int(processor.environment.clock() * 1000) + 1)


async def _end(
    processor: Processor, tenants: list[str], reservations: list[object], tally: Reclaimed
) -> None:
    endings = []
    for tenant, held in zip(tenants, reservations, strict=True):
        if not isinstance(held, Reserve):
            continue
        if held.claims_table:
            # A claim needs no warning: it is settled when its series gives the next number.
            tally.left_open += 1
            continue
        try:
            found = await _ask(processor, tenant, held)
        except Exception as error:
            _leave_open(tenant, held, error, tally)
        else:
            operation = ReclaimNumber(UUID(held.reservation), held.expires_ms, found)
            endings.append((tenant, held, operation))
    answers = await asyncio.gather(
        *(processor.submit(_command(tenant, r), r) for tenant, _, r in endings),
        return_exceptions=True,
    )
    for (tenant, held, operation), answer in zip(endings, answers, strict=True):
        if isinstance(answer, ReservationRefused):
            _leave_open(tenant, held, answer, tally)
        elif isinstance(answer, BaseException):
            raise answer
        elif msgspec.json.decode(answer.result):
            tally.committed += operation.object_ref is not None
            tally.expired += operation.object_ref is None


def _command(tenant: str, operation: ReclaimNumber) -> Command:
    """This command has no caller to give a trace ID, so it uses the reservation's ID."""
    return Command(tenant, operation.name, b"null", trace_id=operation.reservation_id.hex)


async def _ask(processor: Processor, tenant: str, held: Reserve) -> ObjectRef | None:
    """The object that the application saved under this number, if it did."""
    resolver = processor.environment.resolver
    if resolver is None:
        if held.resolvable:
            raise ReservationRefused("it was made by an application with a resolver; use that App")
        return None
    fields = msgspec.json.encode(number_fields(tenant, held))
    reservation = msgspec.json.decode(fields, type=Reservation)
    async with asyncio.timeout(processor.environment.settings.timeout_seconds):
        found: object
        if inspect.iscoroutinefunction(resolver):
            found = resolver(reservation)
        else:
            found = await asyncio.to_thread(resolver, reservation)
        if inspect.isawaitable(found):
            found = await found
    return None if found is None else check_object_ref(found)


def _leave_open(tenant: str, held: Reserve, cause: Exception, tally: Reclaimed) -> None:
    tally.left_open += 1
    logger.warning(
        "the overdue reservation %s of %s for tenant %r stays open: %r",
        held.reservation,
        held.value,
        tenant,
        cause,
    )
