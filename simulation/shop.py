"""The application that the simulated writers run."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from sequencer import App, SequencerError
from sequencer.app.transaction import Transaction
from sequencer.documents.results import Reservation
from sequencer.times import to_ms
from simulation.application import Application
from simulation.model import FIRST_VALUES, TALLY_RECORD
from simulation.world import Fault, World

#: The series that the settings define for all tenants: one for each gap policy.
SERIES = {
    "invoice": {"format": "I-{YYYY}-{000}", "reset": "yearly", "gaps": "strict_gapless"},
    "quote": {"format": "Q-{000}", "gaps": "monotonic_gaps_allowed"},
}
#: What an order may do besides taking its numbers.
STEPS = ("insert", "tally", "invoice", "invoice", "wait", "glance")


class HandlerFailed(Exception):
    pass


@dataclass
class Note:
    id: int
    text: str


def make_app(world: World, application: Application) -> App:
    app = App({"shop": {"order": FIRST_VALUES["order"], "ticket": 1}})

    @app.command("order", kind="shop")
    async def order(tx: Transaction, payload: Any) -> Any:
        taken = await tx.next_range(payload["sequence"], payload["count"])
        numbers = {payload["sequence"]: [taken[0], taken[-1]]}
        if "insert" in payload["steps"]:
            numbers["crecord_id"] = [await tx.insert(taken[0])] * 2
        if "wait" in payload["steps"]:
            await asyncio.sleep(world.random.uniform(0, 0.03))
        if "glance" in payload["steps"]:
            with suppress(TimeoutError):
                async with asyncio.timeout(0.002):
                    await tx.read(TALLY_RECORD)
        if "tally" in payload["steps"]:
            await _add_one(tx)
        issuing = [tx.documents.issue("invoice") for step in payload["steps"] if step == "invoice"]
        invoices = [number.value for number in await asyncio.gather(*issuing)]
        if world.fires(Fault.HANDLER_RAISES):
            raise HandlerFailed
        if world.fires(Fault.HANDLER_HANGS):
            with suppress(asyncio.CancelledError):
                await asyncio.Event().wait()
            await tx.next("ticket")  # It outlives its time limit, and must change nothing.
        return {"numbers": numbers, "invoices": invoices}

    @app.command("note", payload=Note, log_payload=False)
    async def add_or_delete(tx: Transaction, note: Note) -> None:
        if await tx.read(note.id) is None:
            await tx.insert(len(note.text), record_id=note.id)
        else:
            await tx.delete(note.id)

    async def resolve(held: Reservation) -> tuple[str, str] | None:
        await asyncio.sleep(world.random.uniform(0, 0.01))
        if world.fires(Fault.RESOLVER_RAISES):
            raise HandlerFailed
        if str(held.id) in application.saved:
            return "saved", str(held.id)
        application.not_found.add((str(held.id), to_ms(held.expires_at)))
        return None

    if application.has_resolver:
        app.resolver(resolve)
    return app


async def _add_one(tx: Transaction) -> None:
    tally = None
    with suppress(SequencerError):  # A careless handler, which takes a failed read for "absent".
        tally = await tx.read(TALLY_RECORD)
    if tally is None:
        await tx.insert(1, record_id=TALLY_RECORD)
    else:
        await tx.update(TALLY_RECORD, tally + 1)
