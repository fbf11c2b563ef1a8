import httpx
import pytest

import sequencer
from tests.support.serving import serve


def make_app():
    app = sequencer.App({"shop": {"order": 1000}})

    @app.command("place_order")
    async def place_order(tx, payload):
        return {"order": await tx.next("order")}

    @app.command("fail")
    async def fail(tx, payload):
        await tx.next("order")
        raise KeyError("sku")

    return app


@pytest.fixture
def app():
    return make_app()


@pytest.fixture
async def url(log, store, app):
    async with serve(log, store, app) as url:
        yield url


@pytest.fixture
async def http(url):
    async with httpx.AsyncClient(base_url=url, verify=False, trust_env=False) as client:
        yield client
