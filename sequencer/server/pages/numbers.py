"""Single numbers: those of a period, and those that a search finds."""

import asyncio
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from sequencer.documents.queries import ListNumbers
from sequencer.documents.results import DocumentNumber
from sequencer.errors import InvalidInput
from sequencer.processor.command import Command
from sequencer.series.definitions import check_series_key
from sequencer.server.pages.downloads import csv_file
from sequencer.server.pages.html import render, still_reading
from sequencer.server.pages.visit import Visit
from sequencer.server.responses import Response

_ROWS = 100
_MAX_LOOKUPS = 200


async def _numbers_above(visit: Visit, counter: int) -> list[DocumentNumber]:
    query = ListNumbers(check_series_key(visit.text("series")), visit.text("period"), counter)
    command = Command(visit.text("tenant"), query.name, b"null")
    answer = await visit.context.processor.submit(command, query)
    return msgspec.json.decode(answer.result, type=list[DocumentNumber])


async def listing(visit: Visit) -> Response:
    async with visit.context.pace.turn():
        found = await _numbers_above(visit, max(0, visit.count("start") - 1))
        shown = found[:_ROWS]
        # Large payloads shorten the list, so a short list does not prove that the period ends.
        more = found and (found[_ROWS:] or await _numbers_above(visit, found[-1].counter))
        return render(visit, "numbers", numbers=shown, start=more[0].counter if more else None)


async def download(visit: Visit) -> Response:
    counter = 0

    async def next_rows() -> list[DocumentNumber] | None:
        nonlocal counter
        if not (found := await _numbers_above(visit, counter)):
            return None
        counter = found[-1].counter
        return [
            number
            if number.payload is None
            else replace(number, payload=msgspec.json.encode(number.payload).decode())
            for number in found
        ]

    return await csv_file(visit, "numbers", DocumentNumber, next_rows)


async def search(visit: Visit) -> Response:
    """The text is looked up as an object, and as a number of each series."""
    tenant, documents = visit.text("tenant"), visit.context.seq.documents
    text, chosen = visit.query.get("q", "").strip(), visit.query.get("series")
    if not text:
        raise InvalidInput("type a number as it is printed, or an object such as order:17")
    ledger = await visit.ledger()
    if not ledger.complete:
        return still_reading(visit, ledger)
    async with visit.context.pace.turn():
        places = list(
            dict.fromkeys(
                (series, period if series in ledger.repeating else None)
                for series, period in sorted(ledger.spans, key=ledger.spans.__getitem__)[::-1]
                if period and chosen in (None, series)
            )
        )
        lookups = [
            documents.find(tenant, key, text, period) for key, period in places[:_MAX_LOOKUPS]
        ]
        kind, colon, identifier = text.partition(":")
        if colon:
            lookups.append(documents.find_by_object(tenant, (kind, identifier)))
        found = []
        for outcome in await asyncio.gather(*lookups, return_exceptions=True):
            # Text that is invalid as a number may be valid as an object, and the other way round.
            with suppress(InvalidInput):
                if isinstance(outcome, BaseException):
                    raise outcome
                if outcome and outcome not in found:
                    found.append(outcome)
        return render(visit, "search", numbers=found, cut=len(places) > _MAX_LOOKUPS)
