"""A worker with a command of its own: sequencer worker examples.worker_app:app"""

import sequencer

app = sequencer.App(sequences={"shop": {"order": 1000}})


@app.command("place_order", kind="shop")
async def place_order(tx: sequencer.Transaction, payload: dict[str, str]) -> dict[str, object]:
    # A handler may run again, so it has no side effects. If it raises, no number is used.
    if not isinstance(payload, dict) or not payload.get("sku"):
        raise ValueError('an order needs a payload such as {"sku": "A1"}')
    return {"order": await tx.next("order"), "sku": payload["sku"]}
