"""Imports a file of counters or of past documents: all is checked before any of it is written."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from sequencer.documents.importing.bad_lines import NOTHING_IMPORTED, BadLines
from sequencer.documents.importing.counter_file import CounterRow, read_counters
from sequencer.documents.importing.history import (
    MAX_DOCUMENTS_PER_COMMAND,
    ImportNumbers,
    Placed,
    PreviewNumbers,
    unique_keys,
)
from sequencer.documents.importing.history_file import DocumentRow, read_documents
from sequencer.documents.importing.table import Table
from sequencer.documents.importing.written_dates import DateOrder
from sequencer.documents.managing import IF_MEANT, ImportCounter, PreviewImport, other_spellings
from sequencer.documents.results import ImportedCounter
from sequencer.errors import DocumentRefused, InvalidInput
from sequencer.processor.operations import Operation

# Only so many commands are under way at once, since a partition's other callers wait behind them.
_COMMANDS_AT_ONCE = 200
_ROWS_AT_ONCE = 2000
_PARTLY_IMPORTED = "only some lines were imported; mend it and import it again"

T = TypeVar("T")
R = TypeVar("R")
#: Runs an operation for a tenant, and returns its result as JSON.
Send = Callable[[str, Operation], Awaitable[bytes]]

_decode_counter = msgspec.json.Decoder(ImportedCounter).decode
_decode_places = msgspec.json.Decoder(list[Placed | str]).decode


@dataclass
class FileImport:
    path: Path
    send: Send
    dry_run: bool
    force: bool
    #: Without an event loop, the commands go one by one.
    has_loop: bool

    def __post_init__(self) -> None:
        self._reason = f"imported from {self.path.name!r:.400}"
        self._errors = BadLines(self.path)

    async def run(self, encoding: str | None, order: DateOrder | None) -> list[ImportedCounter]:
        def read() -> tuple[list[CounterRow], list[DocumentRow]]:
            table = Table(self.path, encoding)
            self._errors = table.errors
            if table.lists_documents:
                return [], read_documents(table, order)
            return read_counters(table), []

        counters, documents = await asyncio.to_thread(read) if self.has_loop else read()
        return await (self._documents(documents) if documents else self._counters(counters))

    async def _counters(self, rows: list[CounterRow]) -> list[ImportedCounter]:
        previews: list[tuple[CounterRow, ImportedCounter]] = []
        earlier: dict[tuple[str, str, str], CounterRow] = {}
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            lot = await self._each(rows[start : start + _ROWS_AT_ONCE], self._preview_counter)
            for row, preview in lot:
                twin = earlier.setdefault((row.tenant, row.series, preview.period), row)
                if twin.last != row.last:
                    conflict = f"line {twin.line} gives {twin.last} for the same counter"
                    self._errors[row.line] = conflict
            previews += lot
        self._errors.require_none(NOTHING_IMPORTED)
        outcomes = previews if self.dry_run else await self._each(rows, self._import_counter)
        # A line can fail now if its series was defined anew since the preview.
        self._errors.require_none(_PARTLY_IMPORTED)
        return [outcome for _, outcome in outcomes]

    async def _preview_counter(self, row: CounterRow) -> ImportedCounter:
        preview = PreviewImport(row.series, row.last, self._reason, row.period, self.force)
        return await preview_counter(self.send, row.tenant, preview)

    async def _import_counter(self, row: CounterRow) -> ImportedCounter:
        operation = ImportCounter(row.series, row.last, self._reason, row.period, force=True)
        return _decode_counter(await self.send(row.tenant, operation))

    async def _documents(self, rows: list[DocumentRow]) -> list[ImportedCounter]:
        firsts = {(row.tenant, row.series): row for row in reversed(rows)}.values()
        names = [CounterRow(row.line, row.tenant, row.series, 0, None) for row in firsts]
        meant = {
            (row.tenant, row.series) for row, _ in await self._each(names, self._preview_counter)
        }
        rows = [row for row in rows if (row.tenant, row.series) in meant]
        placed: list[tuple[DocumentRow, Placed]] = []
        earlier: dict[tuple[str, Hashable], DocumentRow] = {}
        for lot in _batches(rows):
            placed += self._without_repeats(await self._place(lot, PreviewNumbers), earlier)
        self._errors.require_none(NOTHING_IMPORTED)
        periods: defaultdict[tuple[str, str, str], list[tuple[DocumentRow, Placed]]]
        periods = defaultdict(list)
        for row, place in placed:
            periods[row.tenant, row.series, place.period].append((row, place))
        if not self.dry_run:
            await self._write(periods.values())
        return [
            ImportedCounter(
                tenant=tenant,
                series=series,
                period=period,
                before=(before := found[0][1].before),
                after=max(before, *(place.counter for _, place in found)),
                defined=True,
                documents=sum(place.new for _, place in found),
            )
            for (tenant, series, period), found in periods.items()
        ]

    def _without_repeats(
        self,
        placed: list[tuple[DocumentRow, Placed]],
        earlier: dict[tuple[str, Hashable], DocumentRow],
    ) -> list[tuple[DocumentRow, Placed]]:
        """A row that stands twice counts once. Rows that contradict each other are errors.

        `earlier` has the first row with each unique key, and gains the keys of these rows.
        """
        kept = []
        for row, place in placed:
            for key in unique_keys(row.series, row.document, place):
                if (twin := earlier.setdefault((row.tenant, key), row)) is not row:
                    if (twin.series, twin.document) != (row.series, row.document):
                        what = "object" if key is row.document.object_ref else "number or counter"
                        self._errors[row.line] = f"line {twin.line} has the same {what}"
                    break
            else:
                kept.append((row, place))
        return kept

    async def _write(self, periods: Iterable[list[tuple[DocumentRow, Placed]]]) -> None:
        """Each period's highest number goes first, with those that wait to be issued again.

        From then on no caller draws a counter of the list, even if the import is cut off.
        """
        urgent, others = [], []
        for found in periods:
            new = sorted((each for each in found if each[1].new), key=lambda each: each[1].counter)
            urgent += [row for row, _ in new[-1:]]
            urgent += [row for row, place in new[:-1] if place.reusable]
            rest = [row for row, place in new[:-1] if not place.reusable]
            if len(new) <= MAX_DOCUMENTS_PER_COMMAND:
                urgent += rest
            else:
                others += rest
        for rows in (urgent, others):
            for lot in _batches(rows):
                await self._place(lot, ImportNumbers)
            self._errors.require_none(_PARTLY_IMPORTED)

    async def _place(
        self, lot: list[list[DocumentRow]], kind: type[ImportNumbers]
    ) -> list[tuple[DocumentRow, Placed]]:
        async def send(batch: list[DocumentRow]) -> list[Placed | str]:
            documents = [row.document for row in batch]
            operation = kind(batch[0].series, documents, self._reason, self.force)
            return _decode_places(await self.send(batch[0].tenant, operation))

        placed = []
        for batch, outcomes in await self._each(lot, send, lambda batch: batch[0].line):
            for row, outcome in zip(batch, outcomes, strict=True):
                if isinstance(outcome, str):
                    self._errors[row.line] = outcome
                else:
                    placed.append((row, outcome))
        return placed

    async def _each(
        self,
        items: Sequence[T],
        call: Callable[[T], Awaitable[R]],
        line_of: Callable[[T], int] = attrgetter("line"),
    ) -> list[tuple[T, R]]:
        """The items with their results. A refusal is noted as an error of the item's line.

        Once the errors are full, the remaining items are left out.
        """
        results: dict[int, R] = {}
        waiting = enumerate(items)
        failures: list[Exception] = []

        async def work() -> None:
            for n, item in waiting:
                if failures or self._errors.full:
                    return
                try:
                    results[n] = await call(item)
                except (DocumentRefused, InvalidInput) as error:
                    self._errors[line_of(item)] = str(error)
                except Exception as error:
                    failures.append(error)

        if self.has_loop:
            await asyncio.gather(*(work() for _ in items[:_COMMANDS_AT_ONCE]))
        else:
            await work()
        if failures:
            raise failures[0]
        return [(items[n], results[n]) for n in sorted(results)]


def _batches(rows: list[DocumentRow]) -> Iterator[list[list[DocumentRow]]]:
    """The rows of one command each, in lots that are sent together."""
    by_series: defaultdict[tuple[str, str], list[DocumentRow]] = defaultdict(list)
    for row in rows:
        by_series[row.tenant, row.series].append(row)
    lot: list[list[DocumentRow]] = []
    size = 0
    for own in by_series.values():
        for start in range(0, len(own), MAX_DOCUMENTS_PER_COMMAND):
            lot.append(own[start : start + MAX_DOCUMENTS_PER_COMMAND])
            size += len(lot[-1])
            if size >= _ROWS_AT_ONCE:
                yield lot
                lot, size = [], 0
    yield lot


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
