"""A client process: `python -m chaos.client DESCRIPTOR ORDERS`. It calls until it is killed."""

import asyncio
import logging
import os
import sys
import time
from contextlib import AbstractAsyncContextManager, suppress
from hashlib import blake2b
from itertools import count, islice
from random import Random
from typing import Any, NamedTuple

import msgspec

import sequencer
from chaos.journal import Line, Orders, Outcome, call_id
from sequencer.api.commands import Commands
from sequencer.routing import partition_of

_SERIES = "invoice"
_SEQUENCES = ("order", "ticket") * 7 + (_SERIES,) * 2
_WORKSPACES_PER_PARTITION = 8
_PAUSE_SECONDS = 0.05
_REPEAT_SHARE = 0.02


class Plan(NamedTuple):
    serial: int
    workspace: str
    sequence: str
    keyed: bool

    @property
    def repeatable(self) -> bool:
        """A document's object reference does the work of a key."""
        return self.keyed or self.sequence == _SERIES


class Caller:
    """Makes one call after another, all in one partition."""

    def __init__(self, seq: Commands, orders: Orders, number: int, journal: int) -> None:
        self._seq = seq
        self._orders = orders
        self._number = number
        self._journal = journal
        self._workspaces = workspaces_in(number % orders.partitions, orders.partitions)

    async def run(self) -> None:
        serial = self._orders.serials[self._number]
        if self._orders.successor:
            await self._take_over(self._plan(serial))
            serial += 1
        random = Random(f"{self._orders.seed} {self._orders.client} {self._number}")
        acknowledged = []
        for plan in map(self._plan, count(serial)):
            told = await self._see_through(plan, "acknowledged", time.monotonic(), in_doubt=False)
            if told and plan.repeatable:
                acknowledged.append(plan.serial)
            if acknowledged and random.random() < _REPEAT_SHARE:
                old = self._plan(random.choice(acknowledged))
                await self._see_through(old, "repeated", time.monotonic(), in_doubt=True)

    def _plan(self, serial: int) -> Plan:
        """It follows from the seed and the call's ID, so a successor can make the same call."""
        a, b, c = blake2b(f"{self._orders.seed} {self._id(serial)}".encode()).digest()[:3]
        workspace = self._workspaces[a % len(self._workspaces)]
        return Plan(serial, workspace, _SEQUENCES[b % len(_SEQUENCES)], c < 128)

    def _id(self, serial: int) -> str:
        return call_id(self._orders.client, self._number, serial)

    async def _take_over(self, plan: Plan) -> None:
        """The call that the killed process had under way."""
        began = 0.0  # It must not pass for a call that began after the fault.
        if plan.repeatable:
            await self._see_through(plan, "acknowledged", began, in_doubt=True)
        else:
            self._record("unknown", plan, began)

    async def _see_through(
        self, plan: Plan, success: Outcome, began: float, *, in_doubt: bool
    ) -> bool:
        while True:
            try:
                number = await self._call(plan)
            except Exception as error:
                in_doubt = in_doubt or isinstance(error, sequencer.OutcomeUnknown)
                outcome: Outcome = "refused"
                if in_doubt:
                    outcome = "retried" if plan.repeatable else "unknown"
                self._record(outcome, plan, began, error=error)
            else:
                self._record(success, plan, began, number)
                return True
            await asyncio.sleep(_PAUSE_SECONDS)
            if outcome != "retried":
                return False

    async def _call(self, plan: Plan) -> int:
        call = self._id(plan.serial)
        key = call if plan.keyed else None
        if plan.sequence != _SERIES:
            return await self._seq.next(
                plan.workspace, plan.sequence, idempotency_key=key, trace_id=call
            )
        document = await self._seq.documents.issue(
            plan.workspace, _SERIES, object_ref=("sale", call), idempotency_key=key, trace_id=call
        )
        return document.counter

    def _record(
        self,
        outcome: Outcome,
        plan: Plan,
        began: float,
        number: int | None = None,
        error: Exception | None = None,
    ) -> None:
        who = (self._orders.client, self._number, plan.serial)
        line = Line(outcome, *who, plan.workspace, plan.sequence, began, time.monotonic(), number)
        if error:
            line.error, line.message = type(error).__name__, str(error)[:300]
        # One short write to a pipe is atomic, and outlives a SIGKILL.
        os.write(self._journal, msgspec.json.encode(line) + b"\n")


def workspaces_in(partition: int, partitions: int) -> list[str]:
    names = (f"shop-{n}" for n in count())
    at_home = (name for name in names if partition_of(name, partitions) == partition)
    return list(islice(at_home, _WORKSPACES_PER_PARTITION))


async def _define_series(seq: Commands, workspace: str) -> None:
    while True:
        with suppress(sequencer.Busy, sequencer.OutcomeUnknown):
            await seq.documents.define(workspace, _SERIES, format="I-{0}", gaps="strict_gapless")
            return


async def main(journal: int, orders: Orders) -> None:
    options: dict[str, Any] = {
        "partitions": orders.partitions,
        "timeout_seconds": orders.timeout_seconds,
        "shared_writer": orders.shared_writer,
        "archive": orders.archive,
    }
    connection: AbstractAsyncContextManager[Commands] = (
        sequencer.Client(orders.log, **options)
        if orders.log.startswith("kafka://")
        else sequencer.connect(orders.log, orders.store, **options)
    )
    async with connection as seq:
        if not orders.successor:
            for partition in range(orders.partitions):
                workspaces = workspaces_in(partition, orders.partitions)
                await asyncio.gather(*(_define_series(seq, name) for name in workspaces))
        callers = (Caller(seq, orders, n, journal) for n in range(len(orders.serials)))
        await asyncio.gather(*(caller.run() for caller in callers))


if __name__ == "__main__":
    logging.basicConfig(format="%(asctime)s %(message)s")
    asyncio.run(main(int(sys.argv[1]), msgspec.json.decode(sys.argv[2], type=Orders)))
