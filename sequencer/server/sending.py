"""Hands a response to ASGI, whole or piece by piece."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from sequencer.errors import SequencerError
from sequencer.server.responses import Response, refusal

Message = dict[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
Chunks = AsyncGenerator[bytes, None]

_CHUNK_BYTES = 64 * 1024
_MAX_BYTES_IN_MEMORY = 1024 * 1024


async def send_response(response: Response, scope: Message, receive: Receive, send: Send) -> None:
    body = response.body
    if isinstance(body, bytes):
        await send(_start(response, len(body)))
        await send({"type": "http.response.body", "body": body})
    elif scope["http_version"] != "1.0":
        await send(_start(response, None))
        await _stream(body, receive, send)
    else:
        # HTTP/1.0 has no chunks. Without a length, a file that broke off would pass for a whole
        # one, so the file is written out first.
        with SpooledTemporaryFile(_MAX_BYTES_IN_MEMORY) as file:

            async def keep(message: Message) -> None:
                file.write(message.get("body", b""))

            try:
                await _stream(body, receive, keep)
            except SequencerError as error:
                await send_response(refusal(error), scope, receive, send)
                return
            await send(_start(response, file.tell()))
            await _stream(_chunks_of(file), receive, send)


def _start(response: Response, length: int | None) -> Message:
    headers = [(b"content-type", response.content_type), *response.headers]
    if length is not None:
        headers.append((b"content-length", b"%d" % length))
    return {"type": "http.response.start", "status": response.status, "headers": headers}


async def _chunks_of(file: IO[bytes]) -> Chunks:
    file.seek(0)
    while chunk := file.read(_CHUNK_BYTES):
        yield chunk


async def _stream(chunks: Chunks, receive: Receive, send: Send) -> None:
    """Send the chunks, and stop early if the client leaves."""

    async def until_gone() -> None:
        while (await receive())["type"] != "http.disconnect":
            pass

    gone = asyncio.create_task(until_gone())
    try:
        async with aclosing(chunks):
            async for chunk in chunks:
                await send({"type": "http.response.body", "body": chunk, "more_body": True})
                await asyncio.sleep(0)  # A generator that never waits would hold up the commands.
                if gone.done():
                    return
        await send({"type": "http.response.body"})
    finally:
        gone.cancel()
