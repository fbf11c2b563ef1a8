"""Reads a series, and puts a new definition in force."""

from collections.abc import Iterable
from datetime import timedelta

from msgspec.structs import replace

from projections.documents import (
    NO_PERIOD,
    NO_SERIES,
    Period,
    Series,
    period_key,
    series_key,
)
from sequencer.documents.limits import show_limits
from sequencer.documents.reset_changes import (
    periods_before_change,
    periods_sharing,
)
from sequencer.errors import UnknownSeries
from sequencer.processor.draft import Draft
from sequencer.series.definitions import checked
from sequencer.series.periods import (
    YEARS,
    day_of,
    days_of,
    fiscal_start,
    has_period,
    months_and_days,
)
from storage_adapters.events.document_changes import (
    Close,
    Define,
    Definition,
    Import,
    Source,
)

OTHER_RESET = "used under another reset"
#: How far back an import into a series that never resets looks for periods of earlier resets.
_LOOK_BACK = timedelta(days=3660)


async def stored_series(draft: Draft, key: str) -> Series:
    return await draft.read(series_key(draft.workspace, key)) or NO_SERIES


async def read_series(draft: Draft, key: str) -> Series:
    """The series, with the settings' definition put in force if the tenant has none of its own."""
    series = await stored_series(draft, key)
    shared = draft.settings.series.get(key)
    if shared and series.source != "tenant":
        return await _put_in_force(draft, key, series, shared, "settings")
    return series


async def define(draft: Draft, key: str, definition: Definition, source: Source) -> Series:
    return await _put_in_force(draft, key, await stored_series(draft, key), definition, source)


async def _put_in_force(
    draft: Draft, key: str, series: Series, definition: Definition, source: Source
) -> Series:
    definition = checked(key, definition, draft.settings.timezone)
    if (series.definition, series.source) != (definition, source):
        if old := series.definition:
            if _leaves_fiscal_year(old, definition):
                await _close_days_of_closed_years(draft, key, old)
            await _share_imports_since_change(draft, key, series, old)
        draft.change(Define(key, definition, source))
        show_limits(draft, key, definition, None)
        series = await stored_series(draft, key)
    return series


def _leaves_fiscal_year(old: Definition, new: Definition) -> bool:
    same = (old.reset, fiscal_start(old)) == (new.reset, fiscal_start(new))
    return old.reset == "fiscal_yearly" and not same


async def _close_days_of_closed_years(draft: Draft, key: str, old: Definition) -> None:
    """Close the months and days of each closed fiscal year, so that they stay closed.

    Only the outgoing definition knows which days a fiscal year's name stands for.
    """
    years = await read_periods(draft, key, (f"FY{year}" for year in YEARS))
    for year in (name for name, period in years.items() if period.closed):
        names = months_and_days(*days_of(old, year))
        known = await read_periods(draft, key, names)
        for name in names:
            if not known.get(name, NO_PERIOD).closed:
                draft.change(Close(key, name))


async def _share_imports_since_change(
    draft: Draft, key: str, series: Series, old: Definition
) -> None:
    """Share the imports that version 0.1 recorded in one period only.

    An imported counter above `series.carry` must have come in since the reset last changed.
    """
    if series.carry is None or series.highest == series.carry[0]:
        return
    names = periods_before_change(series)
    own = await read_periods(draft, key, (name for name in names if has_period(old, name)))
    for name, period in own.items():
        if period.imported <= series.carry[0]:
            continue
        others = await read_periods(draft, key, (each for each in names if each not in own))
        if all(other.imported < period.imported for other in others.values()):
            start, end = days_of(old, name)
            day = max(start, min(end, day_of(old, None, draft.time_ms)))
            change = Import(key, name, period.imported, day, OTHER_RESET)
            await share_import(draft, series, old, change)


async def share_import(
    draft: Draft, series: Series, definition: Definition, change: Import
) -> None:
    """Repeat an import in the periods of other resets that share its days.

    Otherwise a series that goes back to such a reset would give out the imported counters.
    """
    start, _ = days_of(definition, change.period)
    names = periods_sharing(series, definition, max(start, change.day - _LOOK_BACK), change.day)
    for name, period in (await read_periods(draft, change.series, names)).items():
        if period.last and change.last > period.imported and not has_period(definition, name):
            draft.change(replace(change, period=name))


async def read_periods(draft: Draft, key: str, names: Iterable[str]) -> dict[str, Period]:
    """Those of the named periods that have begun or are closed."""
    keys = {name: period_key(draft.workspace, key, name) for name in names}
    await draft.load(keys.values())
    return {name: period for name in keys if (period := await draft.read(keys[name]))}


def definition_of(draft: Draft, key: str, series: Series) -> Definition:
    if series.definition is None:
        raise UnknownSeries(
            f"tenant {draft.workspace!r} has no series {key!r}; define it, or add it to the "
            "settings for all tenants"
        )
    return series.definition
