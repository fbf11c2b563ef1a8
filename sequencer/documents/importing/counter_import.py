"""Imports a list of counters: all are checked before any of them is written."""

import re
import sys
from contextlib import suppress
from functools import partial

import msgspec
from msgspec.structs import replace

from sequencer.documents.importing.bad_lines import NOTHING_IMPORTED
from sequencer.documents.importing.counter_file import CounterRow, PeriodHint
from sequencer.documents.importing.imported_file import ImportedFile
from sequencer.documents.importing.job import PARTLY_IMPORTED, ROWS_AT_ONCE, Job, Send
from sequencer.documents.importing.layout import column_option
from sequencer.documents.managing import IF_MEANT, ImportCounter, PreviewImport, other_spellings
from sequencer.documents.results import ImportedCounter
from sequencer.errors import DocumentRefused, InvalidInput

# Under a header such as "Founded", a year that is further from the current one is no period.
_NEAR_YEARS = 3
_YEAR = re.compile(r"(?:19|20)\d\d")

_decode_counter = msgspec.json.Decoder(ImportedCounter).decode


async def import_counters(job: Job, rows: list[CounterRow]) -> ImportedFile:
    async def write(row: CounterRow) -> ImportedCounter:
        operation = ImportCounter(row.series, row.last, job.reason, row.period, force=True)
        return _decode_counter(await job.send(row.tenant, operation))

    outcomes = await _check(job, rows)
    if not job.dry_run:
        for start in range(0, len(rows), ROWS_AT_ONCE):
            lot = await job.each(rows[start : start + ROWS_AT_ONCE], write)
            outcomes += (_sharing_names(row, outcome) for row, outcome in lot)
        # A line can fail now if its series was defined anew since the preview.
        job.errors.require_none(PARTLY_IMPORTED)
    return outcomes


async def _check(job: Job, rows: list[CounterRow]) -> ImportedFile:
    """Raises unless every row can be imported. Only a dry run keeps the previews."""
    previews = ImportedFile()
    earlier: dict[tuple[str, str, str], CounterRow] = {}
    for start in range(0, len(rows), ROWS_AT_ONCE):
        lot = await job.each(rows[start : start + ROWS_AT_ONCE], partial(preview_row, job))
        for row, preview in lot:
            twin = earlier.setdefault((row.tenant, row.series, preview.period), row)
            if twin.last != row.last:
                job.errors[row.line] = f"line {twin.line} gives {twin.last} for the same counter"
            if job.dry_run:
                previews.append(_sharing_names(row, preview))
    job.errors.require_none(NOTHING_IMPORTED)
    return previews


def _sharing_names(row: CounterRow, outcome: ImportedCounter) -> ImportedCounter:
    """Own copies of the names would double the memory that a long list takes."""
    return replace(outcome, tenant=row.tenant, series=row.series, period=sys.intern(outcome.period))


async def preview_row(job: Job, row: CounterRow) -> ImportedCounter:
    preview = PreviewImport(row.series, row.last, job.reason, row.period, job.force)
    own = await preview_counter(job.send, row.tenant, preview)
    for hint in row.hints:
        if await _contradicts(job.send, hint, own, preview):
            raise InvalidInput(
                f"the counter would go to the current period, {own.period}, but "
                f"{hint.header[:80]!r} is {hint.text[:40]!r}; pass "
                f"{column_option('period', hint.header)} if that is its period, and "
                f"{column_option('period', '')} if not (columns=)"
            )
    return own


async def _contradicts(
    send: Send, hint: PeriodHint, own: ImportedCounter, preview: PreviewImport
) -> bool:
    """Whether the cell may name another period than the one to which its row goes."""
    if own.period == "all":
        return False
    # The year 2026 agrees with the month 2026-03, and that month with the year.
    if own.period.startswith(f"{hint.text}-") or hint.text.startswith(f"{own.period}-"):
        return False
    if not hint.by_header:
        year, current = _YEAR.search(hint.text), _YEAR.findall(own.period)[0]
        if year and abs(int(year[0]) - int(current)) > _NEAR_YEARS:
            return False
    with suppress(DocumentRefused, InvalidInput):
        named = replace(preview, period=hint.text, force=True)
        return _decode_counter(await send(own.tenant, named)).period != own.period
    return True


async def preview_counter(send: Send, tenant: str, preview: PreviewImport) -> ImportedCounter:
    """What the import of a counter would do. Raises what it would raise."""
    try:
        own = _decode_counter(await send(tenant, preview))
    except DocumentRefused:
        # If the tenant looks like a misspelling of another, that error explains more than this one.
        if not preview.force:
            forced = _decode_counter(await send(tenant, replace(preview, force=True)))
            await _require_meant(send, forced, preview)
        raise
    if not preview.force:
        await _require_meant(send, own, preview)
    return own


async def _require_meant(send: Send, own: ImportedCounter, preview: PreviewImport) -> None:
    """A misspelt tenant would take the counter, and leave the real one to start from 1."""
    for spelling in other_spellings(own.tenant):
        try:
            twin = _decode_counter(await send(spelling, replace(preview, force=True)))
        except (DocumentRefused, InvalidInput):
            continue
        if twin.before > own.before or twin.defined > own.defined:
            raise DocumentRefused(
                f"the tenant {own.tenant!a} looks like {spelling!a}, which is further along in "
                f"series {own.series!r}; {IF_MEANT}"
            )
