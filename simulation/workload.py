"""What the callers do. The witness checks commands, and the plain reads are checked here."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import date
from functools import partial
from uuid import UUID

from sequencer.errors import (
    AlreadyHandled,
    Busy,
    DocumentRefused,
    HandlerTimeout,
    IdempotencyConflict,
    RecordDeleted,
    TrustViolation,
    WLogConflict,
)
from sequencer.processor.command import Command
from simulation.application import Application
from simulation.history import require
from simulation.loop import Violation
from simulation.model import FIRST_VALUES, NOTE_RECORDS, TALLY_RECORD
from simulation.shop import STEPS, HandlerFailed, Note
from simulation.transactions import Transactions
from simulation.witness import Witness
from simulation.world import Fault, World
from storage_adapters.errors import LogMismatch, OutcomeUnknown, StorageFull, Unavailable
from storage_adapters.events.event import Origin

Action = Callable[[Witness, str], Awaitable[object]]

_PASSING = (Busy, OutcomeUnknown, StorageFull, Unavailable, TimeoutError)
_REFUSALS = (
    AlreadyHandled,
    DocumentRefused,
    HandlerFailed,
    HandlerTimeout,
    IdempotencyConflict,
    RecordDeleted,
    WLogConflict,
)
_SEQUENCES = ("order", "ticket")
_NEXT_TICKET = b'{"sequence":"ticket"}'


class Workload:
    def __init__(self, world: World, application: Application) -> None:
        self._world = world
        self._random = random = world.random
        self._application = application
        self.workspaces = ["a", "a/1", "1:a", "é", "b"][: random.randint(1, 5)]
        self._reservations: list[tuple[str, UUID]] = []
        self.transactions = Transactions(world, application, self._reservations)
        self._values: list[tuple[str, str, str]] = []
        self._keyed: list[tuple[Action, str]] = []
        self._topic: list[str] = []
        self._keys = 0
        numbers = [self._next, self._order, self._order, self._repeat, self._read, self._note]
        documents = [self._issue, self._reserve, self._reserve, self._end, self._end]
        documents += [self._look, self._manage, self._reclaim, self._block]
        if random.random() < 0.5:  # The other runs may stay at format 1.
            documents += [self._transaction, self._transaction, self._void]
        self._plans = random.choice((numbers, numbers + documents, [*documents, self._repeat]))
        if {Fault.RIVAL_WRITER, Fault.COARSE_CLOCK} <= set(world.rates) and random.random() < 0.4:
            self._plans = [self._next_alike]
        if Fault.REDELIVERY in world.rates:
            self._plans += [self._deliver] * 3

    async def call(self, connection: Witness) -> None:
        """One command or read. A caller who has a key repeats it until there is an answer."""
        plan = self._random.choice(self._plans)
        key = None
        if self._random.random() < 0.5:
            self._keys += 1
            key = f"k{self._keys if self._random.random() < 0.9 else 0}"
        action, workspace = plan(key), self._random.choice(self.workspaces)
        if key:
            self._keyed.append((action, workspace))
        for _ in range(3 if key else 1):
            with suppress(*_PASSING):
                await self._attempt(action, connection, workspace)
                return
            await asyncio.sleep(self._world.pause() / 4)

    async def _attempt(self, action: Action, connection: Witness, workspace: str) -> None:
        impatient = self._world.rolls(Fault.CALLER_CANCELLED)
        try:
            async with asyncio.timeout(self._random.uniform(0, 0.01) if impatient else None):
                await action(connection, workspace)
        except TimeoutError:
            self._world.count(Fault.CALLER_CANCELLED)
            raise
        except TrustViolation as error:  # Nothing is ever planted here.
            raise Violation(f"a command is refused without cause: {error}") from None
        except LogMismatch as error:
            if not self._world.fired[Fault.STORE_OF_A_COPY]:
                raise Violation(f"a partition is stopped without cause: {error}") from None
        except _REFUSALS:
            pass

    def _series(self) -> str:
        return self._random.choice(("invoice", "invoice", "quote"))

    def _object(self) -> tuple[str, str]:
        return "order", str(self._random.randrange(12))

    def _next(self, key: str | None) -> Action:
        sequence = self._random.choice(_SEQUENCES)
        if key and key.endswith(("3", "7")):  # A draw of its own would change every known seed.
            return lambda seq, workspace: seq.next_range(
                workspace, sequence, 5, idempotency_key=key
            )
        return lambda seq, workspace: seq.next(workspace, sequence, idempotency_key=key)

    def _next_alike(self, key: str | None) -> Action:
        """Calls that nothing tells apart, so that only the writer token keeps events distinct."""
        call = partial(Command, self.workspaces[0], "next", _NEXT_TICKET)
        return lambda seq, _: seq.watch(call(), traced=False)

    def _order(self, key: str | None) -> Action:
        random = self._random
        payload = {
            "sequence": random.choice(_SEQUENCES),
            "count": random.choice((1, 1, 5)),
            "steps": random.choices(STEPS, k=random.randrange(4)),
        }
        return lambda seq, workspace: seq.execute(workspace, "order", payload, idempotency_key=key)

    def _note(self, key: str | None) -> Action:
        """Inserts or deletes a record, half of the time only if its workspace has not moved on."""
        note, careful = Note(self._random.choice(NOTE_RECORDS), "a"), self._random.random() < 0.5

        async def send(seq: Witness, workspace: str) -> None:
            last = (await seq.last_value(workspace, "wlog_offset") or 0) if careful else None
            await seq.execute(
                workspace, "note", note, idempotency_key=key, expected_wlog_offset=last
            )

        return send

    def _repeat(self, key: str | None) -> Action:
        """An earlier call with its key, perhaps through another writer and while it still runs."""
        if not self._keyed:
            return self._next(key)
        action, workspace = self._random.choice(self._keyed[-5:])
        return lambda seq, _: action(seq, workspace)

    def _deliver(self, key: str | None) -> Action:
        """A command from a topic, as a worker submits it."""
        topic = self._topic
        if topic and self._world.fires(Fault.REDELIVERY):
            position = self._random.randrange(len(topic))
        else:
            position = len(topic)
            topic.append(self._random.choice(self.workspaces))
        call = partial(Command, topic[position], "next", _NEXT_TICKET)
        own_key = f"m{position}" if position % 3 else None
        return lambda seq, _: seq.watch(call(own_key, origin=Origin(position, position // 2)))

    def _read(self, key: str | None) -> Action:
        return self._random.choice((self._read_number, self._read_record, self._read_wlog))

    async def _read_number(self, seq: Witness, workspace: str) -> None:
        model, name = seq.model_of(workspace), self._random.choice(_SEQUENCES)
        floor = model.acknowledged
        found = await seq.last_value(workspace, name)
        true = [(at or {}).get(name) for at in model.history.since(("numbers", workspace), floor)]
        require(found in true, "a read is out of date", workspace, name, found, true)

    async def _read_record(self, seq: Witness, workspace: str) -> None:
        model = seq.model_of(workspace)
        record = self._random.choice((TALLY_RECORD, NOTE_RECORDS[0], FIRST_VALUES["crecord_id"]))
        floor = model.acknowledged
        found = await seq.read_record(workspace, record)
        true = model.history.since(("record", workspace, record), floor)
        require(found in true, "a read is out of date", workspace, record, found, true)

    async def _read_wlog(self, seq: Witness, workspace: str) -> None:
        model = seq.model_of(workspace)
        floor = model.acknowledged
        found = [event.plog_offset async for event in seq.read_wlog(workspace)]
        true = [event["offset"] for event in model.events if event["workspace"] == workspace]
        length = max(len(found), sum(offset <= floor for offset in true))
        require(found == true[:length], "a WLog differs from the PLog", workspace, found, true)

    def _issue(self, key: str | None) -> Action:
        if self._random.random() < 0.2:
            return lambda seq, tenant: seq.documents.next_sequence("a", tenant, idempotency_key=key)
        series, ref = self._series(), self._random.choice((None, self._object()))
        at = self._random.choice((None, None, date(2025, 6, 1)))

        async def issue(seq: Witness, tenant: str) -> None:
            docs = seq.documents
            number = await docs.issue(tenant, series, object_ref=ref, at=at, idempotency_key=key)
            self._values.append((tenant, number.series, number.value))

        return issue

    def _reserve(self, key: str | None) -> Action:
        series, ttl = self._series(), self._random.choice((0.005, 0.1, 300))

        async def reserve(seq: Witness, tenant: str) -> None:
            held = await seq.documents.reserve(tenant, series, ttl=ttl, idempotency_key=key)
            self._reservations.append((tenant, held.id))
            self._values.append((tenant, series, held.value))
            if self._random.random() < 0.3:
                self._application.saved.add(str(held.id))

        return reserve

    def _block(self, key: str | None) -> Action:
        """A `reservation` block with a slow save, which may fail, or lose its answer."""
        random, application = self._random, self._application
        series, ttl = self._series(), random.choice((0.06, 300))

        async def block(seq: Witness, tenant: str) -> None:
            docs = seq.documents
            async with docs.reservation(tenant, series, ttl=ttl, idempotency_key=key) as held:
                self._reservations.append((tenant, held.id))
                if str(held.id) in application.saved or random.random() < 0.3:
                    raise HandlerFailed  # For a retry, the unique index on the number.
                application.saved.add(str(held.id))
                application.saved_by_a_block.add(str(held.id))
                await asyncio.sleep(random.choice((0, 0.03, 0.1)))
                if random.random() < 0.3:
                    raise TimeoutError
                await docs.commit(tenant, held.id, object_ref=("saved", str(held.id)))

        return block

    def _transaction(self, key: str | None) -> Action:
        series = self._series()
        return lambda seq, tenant: self.transactions.run(seq, tenant, series)

    def _void(self, key: str | None) -> Action:
        if not self._values:
            return self._issue(key)
        tenant, series, value = self._random.choice(self._values)
        return lambda seq, _: seq.documents.void(
            tenant, series, value, reason="a mistake", idempotency_key=key
        )

    def _end(self, key: str | None) -> Action:
        if not self._reservations:
            return self._reserve(key)
        tenant, held = self._random.choice(self._reservations[-3:])
        if self._random.random() < 0.5:
            return lambda seq, _: seq.documents.cancel(
                tenant, held, reason="not needed", idempotency_key=key
            )
        ref = self._random.choice((("saved", str(held)), self._object()))
        late = self._random.random() < 0.5
        return lambda seq, _: seq.documents.commit(
            tenant, held, object_ref=ref, late=late, idempotency_key=key
        )

    def _reclaim(self, key: str | None) -> Action:
        return lambda seq, _: seq.documents.reclaim()

    def _look(self, key: str | None) -> Action:
        series, ref, counter = self._series(), self._object(), self._random.randint(1, 3)

        async def list_numbers(seq: Witness, tenant: str) -> object:
            return [number async for number in seq.documents.numbers(tenant, series)]

        looks: list[Action] = [
            list_numbers,
            lambda seq, tenant: seq.documents.find(tenant, "invoice", f"I-2026-{counter:03}"),
            lambda seq, tenant: seq.documents.find_by_object(tenant, ref),
            lambda seq, tenant: seq.documents.peek(tenant, series),
            lambda seq, tenant: seq.documents.get_current_sequence(series, tenant),
        ]
        return self._random.choice(looks)

    def _manage(self, key: str | None) -> Action:
        random, series, last = self._random, self._series(), self._random.randrange(8)
        gapless, yearly, first = random.random() < 0.6, random.random() < 0.5, random.choice((1, 5))
        form = random.choice(("I-{YYYY}-{000}",) * 4 + ("Ω {YYYY}/{0}{LUHN}",))
        maximum = random.choice((None, None, None, 6))
        past = {
            "series": series,
            "documents": [[f"I-2026-{last + 1:03}", "2026-01-01", self._object()]],
            "reason": "moved here",
            "force": True,
        }
        changes: list[Action] = [
            lambda seq, tenant: seq.documents.define(
                tenant,
                series,
                format=form,
                reset="yearly" if yearly else "never",
                gaps="strict_gapless" if gapless else "monotonic_gaps_allowed",
                first=first,
                maximum=maximum,
                idempotency_key=key,
            ),
            lambda seq, tenant: seq.documents.import_counter(
                tenant, series, last, reason="moved here", idempotency_key=key
            ),
            lambda seq, tenant: seq.execute(
                tenant, "documents.import_numbers", past, idempotency_key=key
            ),
            self._close_period,
        ]
        return random.choice(changes)

    async def _close_period(self, seq: Witness, tenant: str) -> None:
        with suppress(ValueError):  # The series may no longer be yearly.
            await seq.documents.close_period(tenant, "invoice", 2025)
