"""Finds numbers by what is printed, by their counter, or by their object."""

import asyncio
import re
from contextlib import suppress

from projections.documents import Place
from sequencer.documents.reports.ranges import Run
from sequencer.documents.results import DocumentNumber
from sequencer.errors import InvalidInput
from sequencer.server.pages.html import render, still_reading
from sequencer.server.pages.ledger import Ledger
from sequencer.server.pages.number_rows import gap_around, rows_at
from sequencer.server.pages.visit import Visit
from sequencer.server.responses import Response

_MAX_LOOKUPS = 200
# The runs of digits that could be a counter, without the zeros in front.
_COUNTER = re.compile(r"(?<![0-9])0*([1-9][0-9]{0,18})(?![0-9])")
_MAX_COUNTERS = 5


async def results(visit: Visit) -> Response:
    text, chosen = visit.query.get("q", "").strip(), visit.query.get("series")
    if not text:
        raise InvalidInput("type a number, its counter, or an object such as order:17")
    ledger = await visit.ledger()
    if not ledger.complete:
        return still_reading(visit, ledger)
    async with visit.context.pace.turn():
        newest_first = sorted(ledger.spans, key=ledger.spans.__getitem__, reverse=True)
        periods = [
            (key, period) for key, period in newest_first if period and chosen in (None, key)
        ]
        scopes = list(
            dict.fromkeys((key, name if key in ledger.repeating else None) for key, name in periods)
        )
        found = await _exact_matches(visit, text, scopes[:_MAX_LOOKUPS])
        places = _places_of_counters(ledger, text, periods)
        for number in await rows_at(visit, dict(places[:_MAX_LOOKUPS])):
            fits = text.isdigit() or text.casefold() in (number.value or "").casefold()
            if fits and _place_of(number) not in map(_place_of, found):
                found.append(number)
        cut = max(len(scopes), len(places)) > _MAX_LOOKUPS
        return render(visit, "search", numbers=found, cut=cut)


async def _exact_matches(
    visit: Visit, text: str, scopes: list[tuple[str, str | None]]
) -> list[DocumentNumber]:
    """The text is looked up as an object, and as a whole number of each series."""
    tenant, documents = visit.text("tenant"), visit.context.seq.documents
    lookups = [documents.find(tenant, key, text, period) for key, period in scopes]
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
    return found


def _places_of_counters(
    ledger: Ledger, text: str, periods: list[tuple[str, str]]
) -> list[tuple[Place, Run | None]]:
    """Where a run of digits in the text could be the counter, and the gap there, if any."""
    counters = dict.fromkeys(map(int, _COUNTER.findall(text)[-_MAX_COUNTERS:]))
    reports = {(each.series, each.period): each for each in ledger.periods()} if counters else {}
    return [
        (Place(report.series, report.period, counter), gap_around(report.missing, counter))
        for report in filter(None, map(reports.get, periods))
        for counter in counters
        if counter <= (report.last or 0)
    ]


def _place_of(number: DocumentNumber) -> Place:
    return Place(number.series, number.period, number.counter)
