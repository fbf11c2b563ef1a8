"""A server in the test's own event loop, on a free port of loopback."""

import json
import time
from contextlib import asynccontextmanager

import pytest

import sequencer
from sequencer.server.access import Gate
from sequencer.server.listening import listen
from sequencer.server.running import configure, serving
from tests.support.faults import connect_to

TOKEN = "writer-0123456789abcdef"
READ_TOKEN = "reader-0123456789abcdef"


@asynccontextmanager
async def in_front_of(connecting, address="127.0.0.1:0"):
    """Serves an embedded connection, and yields the URL."""
    async with connecting as seq:
        settings = seq._transport.processor.environment.settings
        with listen(address, has_token=False, tls=bool(settings.tls_cert_file)) as listener:
            async with serving(seq._transport, Gate(settings), configure(settings), listener):
                yield listener.url


def serve(log, store, app=None, clock=time.time, address="127.0.0.1:0", **settings):
    return in_front_of(connect_to(log, store, app, clock, **settings), address)


@asynccontextmanager
async def through_server(connecting):
    async with in_front_of(connecting) as url, sequencer.connect(url) as seq:
        yield seq


@pytest.fixture(params=["embedded", "http"])
def reach(request):
    """`reach(connect(...))` is that connection, and then a client of a server in front of it."""
    return through_server if request.param == "http" else lambda connecting: connecting


def count_events(log):
    """Apart from those that only keep the receipt of an ID which a server's client made."""
    events = [json.loads(entry.data) for entry in log.entries[0]]
    return sum("documents" in event or "key" not in event for event in events)


def command(id="c-1", name="next", payload=None, **more):
    payload = {"sequence": "ticket"} if payload is None else payload
    return {"id": id, "workspace": "acme", "command": name, "payload": payload} | more
