"""The server, as Java's own client, curl and a generated TypeScript client see it."""

import asyncio
import json
from pathlib import Path

import pytest

import sequencer
from testbed.clients import CURL
from testbed.process import run
from testbed.programs import java
from tests.server.books import keep_books
from tests.support.serving import command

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
