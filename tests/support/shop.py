"""The application that the processor's tests run."""

import asyncio

import sequencer

app = sequencer.App({"shop": {"order": 1000, "seat": sequencer.Sequence(1, maximum=3)}})


@app.command("place_order", kind="shop")
async def place_order(tx, payload):
    return {"order": await tx.next("order")}


@app.command("take", kind="shop")
async def take(tx, payload):
    return list(await tx.next_range(payload["sequence"], payload["count"]))


@app.command("insert")
async def insert(tx, payload):
    return await tx.insert(payload["data"], record_id=payload.get("id"))


@app.command("add")
async def add(tx, payload):
    await tx.update(payload["id"], (await tx.read(payload["id"]) or 0) + payload["amount"])
    return await tx.read(payload["id"])


@app.command("echo")
async def echo(tx, payload):
    return payload


@app.command("fail", kind="shop")
async def fail(tx, payload):
    await tx.next("order")
    await tx.insert("never stored")
    raise ZeroDivisionError("out of stock")


@app.command("hang", kind="shop")
async def hang(tx, payload):
    await tx.next("order")
    await asyncio.Event().wait()
