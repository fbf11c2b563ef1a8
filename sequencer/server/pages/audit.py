"""A tenant's audit trail: in pages from the newest entry back, or whole as a file."""

from time import monotonic

from sequencer.documents.reports.audit import AuditEntry, audit_entries
from sequencer.documents.reports.selection import Selection
from sequencer.server.pages.downloads import csv_file
from sequencer.server.pages.html import link, render, still_reading
from sequencer.server.pages.ledger import last_wlog_offset, read_some
from sequencer.server.pages.visit import READ_SECONDS, Visit
from sequencer.server.responses import Response

ROWS = 50


class _Trail:
    """The entries that the visit's fields choose. They lie from WLog offset `first` to `last`."""

    def __init__(self, visit: Visit) -> None:
        self._processor = visit.context.processor
        self._tenant = visit.text("tenant")
        self._query = visit.query
        self._selection = Selection(
            visit.query.get("period"), visit.day("since"), visit.day("until")
        )
        self.first, self.last = 1, 0

    async def locate(self, visit: Visit) -> Response | None:
        """Sets `first` and `last`, or returns the page to show meanwhile."""
        series, period = self._query.get("series"), self._query.get("period")
        if not (series or period):
            async with visit.context.pace.turn():
                self.last = await last_wlog_offset(self._processor, self._tenant)
            return None
        ledger = await visit.ledger()
        if not ledger.complete:
            return still_reading(visit, ledger)
        spans = [
            span
            for key, span in ledger.spans.items()
            if series in (None, key[0]) and self._selection.has_period(key[1])
        ]
        if spans:
            self.first, self.last = min(spans)[0], max(last for _, last in spans)
        return None

    async def read(self, first: int, last: int) -> tuple[list[AuditEntry], int]:
        """Read for one turn. Returns the chosen entries, and the last WLog offset read."""
        events, reached = await read_some(self._processor, self._tenant, first, last, strict=True)
        entries = (entry for event in events for entry in audit_entries(event))
        return list(filter(self._is_chosen, entries)), reached

    def _is_chosen(self, entry: AuditEntry) -> bool:
        return (
            self._query.get("series") in (None, entry.series)
            and self._query.get("value") in (None, entry.value)
            and self._selection.has_period(entry.period)
            and self._selection.has_day(entry.date or entry.time.date())
        )


async def trail(visit: Visit) -> Response:
    """A page begins at WLog offset `at`, after the `skip` entries of it that were shown before."""
    chosen, pace = _Trail(visit), visit.context.pace
    if waiting := await chosen.locate(visit):
        return waiting
    start, skip = min(chosen.last, visit.count("at", chosen.last)), visit.count("skip")
    at, stop_at = start, monotonic() + READ_SECONDS
    found: list[AuditEntry] = []
    while at >= chosen.first and len(found) <= skip + ROWS:
        # The log reads only forwards, so step back by stretches, which grow as the search goes on.
        first = max(chosen.first, at - min(ROWS + start - at, 4 * ROWS))
        stretch: list[AuditEntry] = []
        reached = first - 1
        while reached < at:
            async with pace.turn(patient=True):
                entries, reached = await chosen.read(reached + 1, at)
            stretch += entries
        found += reversed(stretch)
        skip = min(skip, sum(entry.wlog_offset == start for entry in found))
        at = first - 1
        if monotonic() >= stop_at:
            break
    end, older = skip + ROWS, None
    if len(found) > end:
        at = found[end].wlog_offset
        shown = sum(entry.wlog_offset == at for entry in found[:end])
        older = link("audit", **visit.query | {"at": at, "skip": shown})
    elif at >= chosen.first:
        older = link("audit", **visit.query | {"at": at, "skip": 0})
    async with pace.turn(patient=True):
        response = render(visit, "audit", entries=found[skip:end], older=older)
    if older and not found[skip:end]:
        response.headers = [(b"refresh", f"1; url={older}".encode())]
    return response


async def download(visit: Visit) -> Response:
    chosen = _Trail(visit)
    if waiting := await chosen.locate(visit):
        return waiting
    reached = chosen.first - 1

    async def next_rows() -> list[AuditEntry] | None:
        nonlocal reached
        if reached >= chosen.last:
            return None
        entries, reached = await chosen.read(reached + 1, chosen.last)
        return entries

    return await csv_file(visit, "audit", AuditEntry, next_rows)
