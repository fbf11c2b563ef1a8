"""A tenant's series, each with the report of its periods."""

from collections.abc import Sequence
from itertools import islice

from msgspec import Struct

from sequencer.documents.reports.report import PeriodReport
from sequencer.server.pages.downloads import csv_file
from sequencer.server.pages.html import render, still_reading
from sequencer.server.pages.ledger import Ledger
from sequencer.server.pages.visit import Visit
from sequencer.server.responses import Response

_SERIES = 20
#: The periods of each series among others, and of a series that is shown alone.
_FEW_PERIODS, _MANY_PERIODS = 4, 50
_ROWS_PER_TURN = 200
_KINDS = ("committed", "open", "reusable", "void", "missing")
# A part takes at least this percentage of its bar, so that one missing number in a million shows.
_LEAST_WIDTH = 1.5


class Share(Struct):
    """The counters of a period that are in one state, and their place in its bar."""

    kind: str
    runs: Sequence[object]
    count: int
    left: float
    width: float


def shares_of(period: PeriodReport) -> list[Share]:
    runs = {kind: getattr(period, kind) for kind in _KINDS}
    counts = {kind: sum(run[1] - run[0] + 1 for run in runs[kind]) for kind in _KINDS}
    present = {kind: count for kind, count in counts.items() if count}
    spare, total = 100 - _LEAST_WIDTH * len(present), sum(present.values())
    shares, left = [], 0.0
    for kind, count in present.items():
        width = _LEAST_WIDTH + spare * count / total
        shares.append(Share(kind, runs[kind], count, round(left, 2), round(width, 2)))
        left += width
    return shares


async def series(visit: Visit) -> Response:
    chosen, skip = visit.query.get("series"), visit.count("skip")
    ledger = await visit.ledger()
    if not ledger.complete:
        return still_reading(visit, ledger)
    async with visit.context.pace.turn():
        periods = _newest_first(ledger)
        if chosen:
            shown = {chosen: periods[chosen][skip:][:_MANY_PERIODS]} if chosen in periods else {}
            total, following = len(periods.get(chosen, ())), skip + _MANY_PERIODS
        else:
            shown = {key: periods[key][:_FEW_PERIODS] for key in sorted(periods)[skip:][:_SERIES]}
            total, following = len(periods), skip + _SERIES
        response = render(
            visit,
            "tenant",
            ledger=ledger,
            periods=periods,
            shown=shown,
            with_gaps=[each for some in periods.values() for each in some if each.missing],
            shares_of=shares_of,
            skip=following if following < total else None,
        )
    response.status = 404 if not ledger.goal or (chosen and not shown) else 200
    return response


def _newest_first(ledger: Ledger) -> dict[str, list[PeriodReport]]:
    periods: dict[str, list[PeriodReport]] = {key: [] for key in ledger.definitions}
    for period in reversed(ledger.periods()):
        periods.setdefault(period.series, []).append(period)
    return periods


async def download(visit: Visit) -> Response:
    ledger = await visit.ledger()
    if not ledger.complete:
        return still_reading(visit, ledger)
    async with visit.context.pace.turn():
        chosen = visit.query.get("series")
        rows = iter([period for period in ledger.periods() if chosen in (None, period.series)])

    async def next_rows() -> list[PeriodReport] | None:
        return list(islice(rows, _ROWS_PER_TURN)) or None

    return await csv_file(visit, "report", PeriodReport, next_rows)
