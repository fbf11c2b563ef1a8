"""A web service with the processor embedded.

SEQUENCER_LOG=sqlite:///shop.db uvicorn examples.fastapi_service:api
curl -X POST -H 'Idempotency-Key: cart-17' '127.0.0.1:8000/shops/acme/orders?sku=A1'
"""

import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import FastAPI, Header, Request
from fastapi.responses import JSONResponse

import sequencer

app = sequencer.App(sequences={"shop": {"order": 1000}})


@app.command("place_order", kind="shop")
async def number_order(tx: sequencer.Transaction, payload: object) -> int:
    return await tx.next("order")


@asynccontextmanager
async def lifespan(api: FastAPI) -> AsyncIterator[None]:
    async with sequencer.connect(app=app, **sequencer.load_settings()) as api.state.seq:
        yield


api = FastAPI(lifespan=lifespan)


@api.post("/shops/{shop}/orders", status_code=201)
async def place_order(
    shop: str, sku: str, idempotency_key: Annotated[str, Header()]
) -> dict[str, int]:
    """The key is required: it is what makes a retry after a 503 or a lost response safe."""
    seq: sequencer.Connection = api.state.seq
    receipt = await seq.execute(shop, "place_order", {"sku": sku}, idempotency_key=idempotency_key)
    return {"order": receipt.result}


@api.exception_handler(sequencer.Busy)
@api.exception_handler(sequencer.OutcomeUnknown)
async def ask_for_a_retry(request: Request, error: sequencer.SequencerError) -> JSONResponse:
    seconds = error.retry_after_seconds if isinstance(error, sequencer.Busy) else 1
    # The message can name servers, so only the code goes out.
    return JSONResponse({"error": error.code}, 503, {"Retry-After": str(math.ceil(seconds))})


@api.exception_handler(sequencer.InvalidInput)
@api.exception_handler(sequencer.IdempotencyConflict)
async def refuse(request: Request, error: sequencer.SequencerError) -> JSONResponse:
    return JSONResponse({"error": error.code, "message": str(error)}, 422)
