"""The addresses. To add a page, write a function and list it in `PAGES`.

A page is reached only after the checks of the Host header and of the token, and either token will
do, so it must change nothing. A `SequencerError` that it raises is sent as an error reply.
"""

import msgspec

from sequencer.protocol.description import describe_server
from sequencer.server.pages import audit, numbers, overview, search, tenant
from sequencer.server.pages.html import for_people, stylesheet
from sequencer.server.pages.visit import Page, Visit
from sequencer.server.responses import Response


async def _description(visit: Visit) -> Response:
    return Response(
        msgspec.json.encode(describe_server(visit.context.processor, visit.context.registry))
    )


async def _openapi(visit: Visit) -> Response:
    return Response(visit.context.openapi)


# The HTML pages are all in one folder and link relatively, so that a proxy may add a prefix.
PAGES: dict[str, Page] = {
    "/": for_people(overview.partitions),
    "/tenant": for_people(tenant.series),
    "/report.csv": for_people(tenant.download),
    "/numbers": for_people(numbers.listing),
    "/numbers.csv": for_people(numbers.download),
    "/search": for_people(search.results),
    "/audit": for_people(audit.trail),
    "/audit.csv": for_people(audit.download),
    "/style.css": stylesheet,
    "/v1": _description,
    "/v1/openapi.json": _openapi,
}
