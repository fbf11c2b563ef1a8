"""An application with typed, deleted and personal data, for every way in."""

import asyncio
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

import sequencer

app = sequencer.App()


@dataclass
class Sale:
    price: Decimal
    at: datetime


@app.command("sell", payload=Sale)
async def sell(tx, sale):
    return [await tx.next("sale"), 2 * sale.price, sale.at.isoformat()]


@app.command("register", log_payload=False)
async def register(tx, payload):
    if "refuse" in payload:
        raise sequencer.InvalidInput(payload["email"]) from KeyError(payload["email"])
    if "fail" in payload:
        raise ValueError(payload["email"])
    return await tx.next("customer")


@app.command("edit")
async def edit(tx, steps):
    """Each step is a call of `tx` and a record ID."""
    calls = {
        "insert": lambda id: tx.insert("new", record_id=id),
        "update": lambda id: tx.update(id, "changed"),
        "delete": tx.delete,
        "read": tx.read,
        "race": lambda id: asyncio.gather(tx.delete(id), tx.update(id, "changed")),
    }
    return [await calls[call](id) for call, id in steps]
