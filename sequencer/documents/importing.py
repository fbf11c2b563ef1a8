"""Imports a file of counters: all of it is checked before any of it is written."""

import asyncio
from collections.abc import Awaitable, Callable
from pathlib import Path

from sequencer.documents.counter_file import Row, read_rows
from sequencer.documents.managing import IF_MEANT, other_spellings
from sequencer.documents.results import ImportedCounter
from sequencer.errors import DocumentRefused
from storage_adapters.errors import InvalidInput

_ROWS_AT_ONCE = 200
_MAX_ERRORS_SHOWN = 100

#: Imports one row, or with True only works out what that would do.
ImportRow = Callable[[Row, bool], Awaitable[ImportedCounter]]


async def import_file(
    path: Path, encoding: str | None, import_row: ImportRow, *, dry_run: bool, has_loop: bool
) -> list[ImportedCounter]:
    if has_loop:
        rows, errors = await asyncio.to_thread(read_rows, path, encoding)
    else:
        rows, errors = read_rows(path, encoding)
    each = _many_at_once if has_loop else _one_by_one
    previews = []
    earlier: dict[tuple[str, str, str], Row] = {}
    for row, preview in zip(rows, await each(rows, import_row, dry_run=True), strict=True):
        if isinstance(preview, Exception):
            errors[row.line] = str(preview)
            continue
        twin = earlier.setdefault((row.tenant, row.series, preview.period), row)
        if twin.last != row.last:
            errors[row.line] = f"line {twin.line} gives {twin.last} for the same counter"
        previews.append(preview)
    if errors:
        raise DocumentRefused(_describe(path, errors, "nothing was imported"))
    if dry_run:
        return previews
    outcomes = await each(rows, import_row, dry_run=False)
    errors = {
        r.line: str(o) for r, o in zip(rows, outcomes, strict=True) if isinstance(o, Exception)
    }
    if errors:  # A definition changed between the check and the import.
        raise DocumentRefused(_describe(path, errors, "the other lines were imported"))
    return [outcome for outcome in outcomes if isinstance(outcome, ImportedCounter)]


async def _one_by_one(
    rows: list[Row], import_row: ImportRow, *, dry_run: bool
) -> list[ImportedCounter | Exception]:
    outcomes: list[ImportedCounter | Exception] = []
    for row in rows:
        try:
            outcomes.append(await import_row(row, dry_run))
        except (DocumentRefused, InvalidInput) as error:
            outcomes.append(error)
    return outcomes


async def _many_at_once(
    rows: list[Row], import_row: ImportRow, *, dry_run: bool
) -> list[ImportedCounter | Exception]:
    outcomes: list[ImportedCounter | Exception] = []
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        calls = [import_row(row, dry_run) for row in rows[start : start + _ROWS_AT_ONCE]]
        for outcome in await asyncio.gather(*calls, return_exceptions=True):
            if not isinstance(outcome, ImportedCounter | DocumentRefused | InvalidInput):
                raise outcome
            outcomes.append(outcome)
    return outcomes


def _describe(path: Path, errors: dict[int, str], consequence: str) -> str:
    lines = [f"line {line}: {errors[line]}" for line in sorted(errors)[:_MAX_ERRORS_SHOWN]]
    if len(errors) > len(lines):
        lines.append(f"and {len(errors) - len(lines):,} more")
    return "\n".join([f"{path} has errors, and {consequence}:", *lines])


async def require_meant_tenant(
    tenant: str, preview: Callable[[str], Awaitable[ImportedCounter]]
) -> None:
    """A misspelt tenant would take the counter, and leave the real one to start from 1."""
    for spelling in other_spellings(tenant):
        try:
            twin = await preview(spelling)
        except (DocumentRefused, InvalidInput):
            continue
        if twin.before or twin.defined:
            own = await preview(tenant)
            if twin.before > own.before or twin.defined > own.defined:
                raise DocumentRefused(
                    f"the tenant {tenant!a} looks like {spelling!a}, which is further along in "
                    f"series {own.series!r}; {IF_MEANT}"
                )
