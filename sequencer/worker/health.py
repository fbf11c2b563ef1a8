"""Serves metrics, liveness and readiness from the event loop, so an answer shows that it runs."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing, suppress
from http import HTTPStatus

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from storage_adapters.errors import InvalidInput

_REQUEST_SECONDS = 5.0
_TEXT = "text/plain; charset=utf-8"
_BAD_PEER = (OSError, EOFError, ValueError, asyncio.LimitOverrunError)

Obstacles = Callable[[], list[str]]


@asynccontextmanager
async def serve_health(host: str, port: int, obstacles: Obstacles) -> AsyncIterator[None]:
    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(*_BAD_PEER):
            async with asyncio.timeout(_REQUEST_SECONDS):
                method, target, _ = (await reader.readuntil(b"\r\n\r\n")).split(b" ", 2)
                status, kind, body = _page(target.partition(b"?")[0], obstacles)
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


def _page(path: bytes, obstacles: Obstacles) -> tuple[HTTPStatus, str, bytes]:
    if path == b"/metrics":
        return HTTPStatus.OK, CONTENT_TYPE_LATEST, generate_latest()
    if path == b"/ready" and (found := obstacles()):
        return HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, "\n".join([*found, ""]).encode()
    if path in (b"/ready", b"/live"):
        return HTTPStatus.OK, _TEXT, b"ok\n"
    return HTTPStatus.NOT_FOUND, _TEXT, b"there are /metrics, /live and /ready\n"
