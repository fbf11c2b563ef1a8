"""The numbers of a period: in pages, or whole as a file."""

from time import monotonic

import msgspec
from msgspec.structs import replace

from sequencer.documents.results import DocumentNumber
from sequencer.server.pages.downloads import csv_file
from sequencer.server.pages.html import render
from sequencer.server.pages.number_rows import STATUSES, PeriodRows
from sequencer.server.pages.visit import READ_SECONDS, Visit
from sequencer.server.responses import Response

_ROWS = 100


async def listing(visit: Visit) -> Response:
    chosen, pace = PeriodRows(visit), visit.context.pace
    start: int | None = visit.count("start")
    await chosen.locate()
    found: list[DocumentNumber] = []
    stop_at = monotonic() + READ_SECONDS
    while start is not None and len(found) < _ROWS:
        async with pace.turn(patient=True):
            rows, start = await chosen.read(start)
        found += rows
        if monotonic() >= stop_at:
            break
    if found[_ROWS:]:
        start = found[_ROWS].counter
    async with pace.turn(patient=True):
        return render(visit, "numbers", numbers=found[:_ROWS], start=start, statuses=STATUSES)


async def download(visit: Visit) -> Response:
    chosen = PeriodRows(visit)
    await chosen.locate()
    start: int | None = 0

    async def next_rows() -> list[DocumentNumber] | None:
        nonlocal start
        if start is None:
            return None
        rows, start = await chosen.read(start)
        return [
            number
            if number.payload is None
            else replace(number, payload=msgspec.json.encode(number.payload).decode())
            for number in rows
        ]

    return await csv_file(visit, "numbers", DocumentNumber, next_rows)
