"""The server, as Java's own client, curl and a generated TypeScript client see it."""

import asyncio
import json
import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import msgspec
import pydantic
import pytest

import sequencer
from testbed.clients import CURL, NODE, node_modules
from testbed.process import run
from testbed.programs import java
from tests.project.test_docs import ROOT
from tests.server.books import keep_books
from tests.support.serving import command, serve

pytestmark = pytest.mark.servers


async def output(*arguments, **options):
    return await asyncio.to_thread(run, arguments, **options)


async def curl(*arguments):
    return await output(CURL.path(), "-q", "-sS", "--fail", "--noproxy", "*", *arguments)


async def test_javas_default_client_gets_its_numbers(url):
    source = Path(__file__).with_name("Tickets.java")
    messages = [json.dumps(command(id)) for id in (1, 2, 3, 1)]
    replies = await output(java(), source, f"{url}/v1/commands", *messages)
    assert [json.loads(line).get("result") for line in replies.splitlines()[-4:]] == [1, 2, 3, 1]


@pytest.mark.parametrize("version", ["--http1.0", "--http2"])
async def test_curl_gets_a_number_and_a_file(url, http, tmp_path, version):
    sent = ("-H", "Content-Type: application/json", "-d", json.dumps(command()))
    assert json.loads(await curl(version, f"{url}/v1/commands", *sent))["result"] == 1
    async with sequencer.connect(url) as seq:
        await keep_books(seq)
    # With --raw, curl leaves any chunks as they came.
    raw = ["--raw"] if version == "--http1.0" else []
    await curl(version, *raw, f"{url}/audit.csv?tenant=acme", "-o", tmp_path / "audit.csv")
    whole = (await http.get("/audit.csv?tenant=acme")).content
    assert (tmp_path / "audit.csv").read_bytes() == whole and b"INV-2025-0040" in whole


class Address(pydantic.BaseModel):
    city: str
    country: str = "DE"


class Customer(pydantic.BaseModel):
    full_name: str = pydantic.Field(alias="fullName")
    address: Address


@dataclass
class Sale:
    price: Decimal
    customer: Customer
    count: int = 1


class Reservation(msgspec.Struct):
    """A namesake of one of the library's types."""

    seats: list[int]
    parts: "list[Reservation]" = []


def typed_app():
    app = sequencer.App()

    @app.command("sell", payload=Sale)
    async def sell(tx, sale) -> Decimal:
        return sale.price * sale.count

    @app.command("crm/register me", payload=Customer)
    async def register(tx, customer) -> Address:
        return customer.address

    @app.command("batch", payload=Reservation)
    async def book(tx, reservation) -> dict[str, Any]:
        return {"booked": len(reservation.seats)}

    @app.command("Batch")
    async def undeclared(tx, payload) -> "OnlyForTypeCheckers":  # noqa: F821
        return payload

    @app.command("ping")
    async def beyond_json_schema(tx, payload) -> object | asyncio.Event:
        return "pong"

    return app


async def test_typescript_runs_the_good_calls_and_refuses_the_bad(log, store, tmp_path):
    modules, node = await asyncio.to_thread(node_modules), NODE.path()
    (tmp_path / "node_modules").symlink_to(modules)
    (tmp_path / "package.json").write_text('{"type": "module"}')
    [manual] = re.findall(r"```ts\n(.*?)```", (ROOT / "docs/server.md").read_text(), re.S)
    calls = Path(__file__).with_name("calls.ts").read_text()
    async with serve(log, store, typed_app()) as url:
        (tmp_path / "main.ts").write_text(manual.replace("http://127.0.0.1:7400", url) + calls)
        await curl(f"{url}/v1/openapi.json", "-o", tmp_path / "openapi.json")
        strictly = ["--strict", "--skipLibCheck", "--module", "nodenext", "--target", "es2022"]
        for arguments in (
            [modules / ".bin/openapi-typescript", "openapi.json", "-o", "sequencer.d.ts"],
            [modules / ".bin/tsc", *strictly, "main.ts"],
            ["main.js"],
        ):
            printed = await output(node, *arguments, cwd=tmp_path)
    assert printed.splitlines() == ["1", "true", "I-1 17", "1", "39.80 DE 2", "404 unknown_series"]
