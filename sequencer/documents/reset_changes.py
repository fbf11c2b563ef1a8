"""What periods of different resets mean to each other, where they share days.

Each period has its own counter. The others only decide where it starts, and which days are closed.

A new period starts after the highest counter of those that were in use on its days, or at `first`
if that is higher. The report lists the counters that it has passed over as imported. An import also
raises the periods of earlier resets that share its days.
"""

from collections.abc import Mapping
from datetime import date, timedelta

from projections.documents import Period, Series
from sequencer.series.formats import prints_fiscal_year
from sequencer.series.periods import (
    days_of,
    earliest_start,
    fiscal_start,
    fiscal_year,
    periods_between,
)
from storage_adapters.events.document_changes import Definition

_YEAR = timedelta(days=366)


def periods_sharing(series: Series, definition: Definition, start: date, end: date) -> list[str]:
    """The periods of any reset that may hold one of these days."""
    names = periods_between(start, end)
    if definition.fiscal_year_start_month is None or definition.reset == "fiscal_yearly":
        return names  # An earlier fiscal year may have started in any month.
    # A fiscal year that started later in the month than today's does has also ended later.
    overhang = timedelta(max(0, series.start_day - fiscal_start(definition)[1]))
    years = range(fiscal_year(definition, start - overhang), fiscal_year(definition, end) + 1)
    return [name for name in names if not name.startswith("FY") or int(name[2:]) in years]


def predecessors(series: Series, definition: Definition, name: str) -> list[str]:
    """The periods whose state `inherited` needs."""
    if series.carry is None or name == "all":
        return []
    start, end = days_of(definition, name)
    return periods_sharing(series, definition, start, min(end, series.carry[1]))


def inherited(
    series: Series, definition: Definition, name: str, others: Mapping[str, Period]
) -> int:
    """The highest counter of the periods that were in use on or after a new period's first day."""
    if name == "all":
        return series.highest
    start, end = days_of(definition, name)
    if name.startswith("FY"):
        # Two fiscal years share days only if the start has changed. So another fiscal year counts
        # only if it has a document on one of these days, or its imported numbers could print alike.
        others = {
            other: period
            for other, period in others.items()
            if not other.startswith("FY")
            or start <= period.latest_committed_day <= end
            or (period.imported and not prints_fiscal_year(definition))
        }
    issued = [period.last for period in others.values() if period.latest_committed_day >= start]
    imported = [
        period.imported
        for other, period in others.items()
        if period.imported and not _import_ended_before(start, other, others, series.start_day)
    ]
    return max(issued + imported, default=0)


def periods_before_change(
    series: Series, start: date = date.min, end: date = date.max
) -> list[str]:
    """The periods that may hold one of these days, in the year up to the last change of reset."""
    if series.carry is None or start > series.carry[1]:
        return []
    end = min(end, series.carry[1])
    return periods_between(max(start, end - _YEAR), end)


def imported_within(definition: Definition, name: str, others: Mapping[str, Period]) -> int:
    """The highest counter that version 0.1 imported into a shorter period, but not this one."""
    start, end = days_of(definition, name)
    return max(
        (
            period.imported
            for other, period in others.items()
            if period.imported
            and _lies_within(other, name, start, end)
            and not _only_passed_over(other, others)
        ),
        default=0,
    )


def _only_passed_over(name: str, periods: Mapping[str, Period]) -> bool:
    """Whether a period's `imported` only marks a counter that it took over from another period."""
    counter, went_on = periods[name].imported, periods[name].last > periods[name].imported
    return any(
        any(first <= counter <= last for first, last in period.spans)
        or (went_on and period.imported == counter)
        for other, period in periods.items()
        if other != name
    )


def _lies_within(other: str, name: str, start: date, end: date) -> bool:
    if "W" in other:  # Version 0.1 has no weeks.
        return False
    if name.startswith("FY"):
        return "-" in other and start <= earliest_start(other) <= end
    return name == "all" or other.startswith(f"{name}-")


def _import_ended_before(
    day: date, name: str, periods: Mapping[str, Period], start_day: int
) -> bool:
    """Whether the days that a period's import covers had ended before `day`.

    A period does not store those days, but an import raises every period whose days it covers. So
    if a period that started later, and by `day`, is still lower, the import had ended by then.
    """
    started = _latest_start(name, periods[name], start_day)
    return any(
        0 < period.last < periods[name].imported
        and started <= _latest_start(other, period, start_day) <= day
        for other, period in periods.items()
    )


def _latest_start(name: str, period: Period, start_day: int) -> date:
    """The latest day on which a period can have started.

    A fiscal year's name does not tell its first day, but the dates of its documents set a bound.
    """
    start = earliest_start(name)
    if not name.startswith("FY"):
        return start
    used = period.latest_committed_day
    if used >= start:
        return used.replace(day=min(used.day, start_day))
    return start.replace(month=12, day=start_day)
