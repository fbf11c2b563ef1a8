"""A server in the test's own event loop, on memory adapters and a free port of loopback."""

import time
from contextlib import asynccontextmanager

from sequencer.server.access import Gate
from sequencer.server.listening import listen
from sequencer.server.running import configure, serving
from tests.faults import connect_to

TOKEN = "writer-0123456789abcdef"
READ_TOKEN = "reader-0123456789abcdef"


@asynccontextmanager
async def serve(log, store, app=None, clock=time.time, address="127.0.0.1:0", **settings):
    """Yields the server's URL."""
    async with connect_to(log, store, app, clock, **settings) as seq:
        transport = seq._transport
        parsed = transport.processor.environment.settings
        with listen(address, has_token=False, tls="tls_cert_file" in settings) as listener:
            async with serving(transport, Gate(parsed), configure(parsed), listener):
                yield listener.url


def command(id="c-1", name="next", payload=None, **more):
    payload = {"sequence": "ticket"} if payload is None else payload
    return {"id": id, "workspace": "acme", "command": name, "payload": payload} | more
