"""Serves /metrics, /live and /ready on the worker's event loop, so a stuck loop gives no answer."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress

from sequencer.errors import InvalidInput
from sequencer.protocol.health import Obstacles, health_page

_REQUEST_SECONDS = 5.0
_BAD_PEER = (OSError, EOFError, ValueError, asyncio.LimitOverrunError)


@asynccontextmanager
async def serve_health(host: str, port: int, obstacles: Obstacles) -> AsyncIterator[None]:
    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(*_BAD_PEER):
            async with asyncio.timeout(_REQUEST_SECONDS):
                method, target, _ = (await reader.readuntil(b"\r\n\r\n")).split(b" ", 2)
                status, kind, body = health_page(target.partition(b"?")[0], obstacles)
                writer.write(
                    f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: {kind}\r\n"
                    f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n".encode()
                    + (b"" if method == b"HEAD" else body)
                )
                await writer.drain()

    try:
        server = await asyncio.start_server(answer, host, port)
    except (OSError, ValueError) as error:
        raise InvalidInput(
            f"cannot serve metrics on {host}:{port} ({error}); choose another --metrics-port or "
            "--metrics-host"
        ) from None
    with closing(server):
        yield
