"""Everything that is read with GET. To add a page, write a function and list it in `PAGES`.

A page is reached only after the checks of the Host header and of the token, and either token will
do, so it must change nothing. A `SequencerError` that it raises is sent as an error reply.
"""

from collections.abc import Awaitable, Callable

import msgspec
from msgspec import Struct

from sequencer.api.connection import Connection
from sequencer.app.description import describe_server
from sequencer.app.registry import Registry
from sequencer.processor.processor import Processor
from sequencer.server.openapi import openapi_document
from sequencer.server.responses import Response


class Visit(Struct, frozen=True):
    #: The query string's fields that are not empty. Of a repeated one, the last counts.
    query: dict[str, str]
    seq: Connection
    processor: Processor
    registry: Registry


Page = Callable[[Visit], Awaitable[Response]]


async def _description(visit: Visit) -> Response:
    return Response(msgspec.json.encode(describe_server(visit.processor, visit.registry)))


async def _openapi(visit: Visit) -> Response:
    return Response(msgspec.json.encode(openapi_document()))


PAGES: dict[str, Page] = {
    "/v1": _description,
    "/v1/openapi.json": _openapi,
}
