import asyncio
from contextlib import asynccontextmanager

import httpx
import pytest

from examples.fastapi_service import api, lifespan


@pytest.fixture
def service(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SEQUENCER_LOG", "sqlite:///shop.db")
    monkeypatch.setenv("SEQUENCER_MAX_QUEUED_COMMANDS", "2")

    @asynccontextmanager
    async def service():
        transport = httpx.ASGITransport(api)
        async with lifespan(api), httpx.AsyncClient(transport=transport) as http:
            yield lambda key, sku="A1": http.post(
                "http://service/shops/acme/orders",
                params={"sku": sku},
                headers={"Idempotency-Key": str(key)},
            )

    return service


async def test_a_repeat_gets_the_same_order_and_a_reused_key_is_refused(service):
    async with service() as order:
        assert [(await order(key)).json()["order"] for key in "aab"] == [1000, 1000, 1001]
        assert (await order("a", sku="B2")).status_code == 422


async def test_overload_is_answered_with_503_and_uses_no_number(service):
    async with service() as order:
        responses = await asyncio.gather(*map(order, range(30)))
        busy = [response for response in responses if response.status_code == 503]
        assert {(r.headers["Retry-After"], r.json()["error"]) for r in busy} == {("1", "busy")}
        retried = [(await order(key)).json()["order"] for key in range(30)]
    assert sorted(retried) == list(range(1000, 1030))
