"""Imports a list of past documents: all are checked before any of them is written."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from datetime import date
from functools import partial

import msgspec

from sequencer.documents.importing.bad_lines import NOTHING_IMPORTED
from sequencer.documents.importing.counter_file import CounterRow
from sequencer.documents.importing.counter_import import preview_row
from sequencer.documents.importing.history import (
    MAX_DOCUMENTS_PER_COMMAND,
    ImportNumbers,
    Placed,
    PreviewNumbers,
    unique_keys,
)
from sequencer.documents.importing.history_file import DocumentRow, says_void
from sequencer.documents.importing.imported_file import ImportedFile, ImportedStatus, LeftOutRow
from sequencer.documents.importing.job import PARTLY_IMPORTED, ROWS_AT_ONCE, Job
from sequencer.documents.managing import IF_MEANT
from sequencer.documents.queries import ReadDefinition
from sequencer.documents.results import ImportedCounter
from sequencer.errors import DocumentRefused, InvalidInput, UnknownCommand, UnknownSeries
from sequencer.series.formats import render_example
from sequencer.series.periods import YEARS, day_of, period_of
from sequencer.series.printed_day import hides_its_counter, printed_day
from sequencer.series.reading import read_number
from storage_adapters.events.document_changes import Definition

_ISO_DAY_LENGTH = len("2025-12-31")
_ZERO_DECIMALS = re.compile(r"([0-9]+)[.,]00?")

_decode_places = msgspec.json.Decoder(list[Placed | str]).decode
_decode_definition = msgspec.json.Decoder(Definition).decode


class HistoryImport:
    def __init__(self, job: Job, left_out: list[LeftOutRow] | None) -> None:
        """With `left_out`, a row whose number fits no format goes there and is no error."""
        self._job = job
        self._left_out = left_out
        self._definitions: dict[tuple[str, str], Definition | None] = {}

    async def run(self, rows: list[DocumentRow]) -> ImportedFile:
        periods = await self._check(rows)
        if not self._job.dry_run:
            await self._write(periods.values())
        result = ImportedFile(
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
        )
        taken = [row for found in periods.values() for row, _ in found]
        if days := {row.document.at[:_ISO_DAY_LENGTH] for row in taken}:
            result.first_day, result.last_day = map(date.fromisoformat, (min(days), max(days)))
        statuses = Counter(row.status for row in taken if row.status is not None)
        result.statuses = [
            ImportedStatus(text, "void" if says_void(text) else "committed", count)
            for text, count in statuses.most_common()
        ]
        result.left_out = sorted(self._left_out or (), key=lambda row: row.line)
        return result

    async def _check(
        self, rows: list[DocumentRow]
    ) -> dict[tuple[str, str, str], list[tuple[DocumentRow, Placed]]]:
        """The documents of each tenant, series and period. Raises unless all can be imported."""
        job = self._job
        firsts = {(row.tenant, row.series): row for row in reversed(rows)}.values()
        names = [CounterRow(row.line, row.tenant, row.series, 0, None) for row in firsts]
        meant = {
            (row.tenant, row.series) for row, _ in await job.each(names, partial(preview_row, job))
        }
        periods = defaultdict(list)
        earlier: defaultdict[str, dict[Hashable, DocumentRow]] = defaultdict(dict)
        for lot in _batches([row for row in rows if (row.tenant, row.series) in meant]):
            for _, placed in await job.each(lot, self._preview, _first_line):
                for row, place in placed:
                    if self._is_first(row, place, earlier[row.tenant]):
                        periods[row.tenant, row.series, place.period].append((row, place))
        job.errors.require_none(NOTHING_IMPORTED)
        if self._left_out and not periods:
            first = self._left_out[0]
            raise DocumentRefused(
                f"no number fits the format of its series, so {NOTHING_IMPORTED}; line "
                f"{first.line} has {first.number!r}"
            )
        return periods

    def _is_first(
        self, row: DocumentRow, place: Placed, earlier: dict[Hashable, DocumentRow]
    ) -> bool:
        """A row that stands twice counts once. Rows that contradict each other are errors.

        `earlier` has the tenant's first row with each unique key, and gains the keys of this row.
        """
        for key in unique_keys(row.series, row.document, place, void=row.void):
            if (twin := earlier.setdefault(key, row)) is not row:
                if (twin.series, twin.document) != (row.series, row.document):
                    what = "object" if key is row.document.object_ref else "number or counter"
                    self._job.errors[row.line] = f"line {twin.line} has the same {what}"
                elif twin.void != row.void:
                    self._job.errors[row.line] = (
                        f"line {twin.line} has the same number, and only one of them is void"
                    )
                return False
        return True

    async def _preview(self, batch: list[DocumentRow]) -> list[tuple[DocumentRow, Placed]]:
        """The rows that have a place. The others are noted as errors, or left out."""
        for row in batch:
            if len(row.document.at) > _ISO_DAY_LENGTH and (known := await self._definition(row)):
                with suppress(InvalidInput):  # The preview names what is wrong with the time.
                    row.document.at = day_of(known, row.document.at, 0).isoformat()
        placed = []
        again: list[DocumentRow] = []
        for row, outcome in zip(batch, await self._send(PreviewNumbers, batch), strict=True):
            if not isinstance(outcome, str):
                placed.append((row, outcome))
            elif row.printed_on is None and (known := await self._definition(row)):
                if _drop_decimals(row, known):
                    again.append(row)
                else:
                    self._judge_refused(row, outcome, known)
                    again += [row] if row.printed_on else []
            else:
                self._job.errors[row.line] = outcome
        return placed + (await self._preview(again) if again else [])

    def _judge_refused(self, row: DocumentRow, error: str, definition: Definition) -> None:
        """Give the row the day that its number prints, or leave it out, or note its error.

        A number that the series can print is never left out, since it would be issued again.
        """
        text, day = row.document.value, date.fromisoformat(row.document.at[:_ISO_DAY_LENGTH])
        if _fits(definition, day, text):
            self._job.errors[row.line] = error
        elif printed := printed_day(definition, day, text):
            if self._job.force:
                row.printed_on = printed
            else:
                period = period_of(definition, printed)
                self._job.errors[row.line] = f"{error}. It fits the period {period}; {IF_MEANT}"
        elif hides_its_counter(definition, text):
            self._job.errors[row.line] = error
        elif self._left_out is None:
            self._job.errors[row.line] = (
                f"{error}; --skip-irregular (skip_irregular=True) leaves such rows out"
            )
        else:
            self._left_out.append(LeftOutRow(row.line, row.tenant, row.series, text))

    async def _definition(self, row: DocumentRow) -> Definition | None:
        key = row.tenant, row.series
        if key not in self._definitions:
            try:
                answer = await self._job.send(row.tenant, ReadDefinition(row.series))
                self._definitions[key] = _decode_definition(answer)
            except (UnknownSeries, UnknownCommand):  # A server of version 0.2 lacks this query.
                self._definitions[key] = None
        return self._definitions[key]

    async def _write(self, periods: Iterable[list[tuple[DocumentRow, Placed]]]) -> None:
        """Each period's highest number goes first, with those that wait to be issued again.

        From then on no caller draws a counter of the list, even if the import is cut off.
        """
        urgent: list[DocumentRow] = []
        others: list[DocumentRow] = []
        for found in periods:
            new = sorted((each for each in found if each[1].new), key=lambda each: each[1].counter)
            # A document that came in earlier may have been made void since.
            others += [row for row, place in found if row.void and not place.new]
            urgent += [row for row, _ in new[-1:]]
            urgent += [row for row, place in new[:-1] if place.reusable]
            rest = [row for row, place in new[:-1] if not place.reusable]
            if len(new) <= MAX_DOCUMENTS_PER_COMMAND:
                urgent += rest
            else:
                others += rest
        for rows in (urgent, others):
            for lot in _batches(rows):
                await self._job.each(lot, partial(self._send, ImportNumbers), _first_line)
            self._job.errors.require_none(PARTLY_IMPORTED)

    async def _send(
        self, kind: type[ImportNumbers], batch: list[DocumentRow]
    ) -> list[Placed | str]:
        operation = kind(
            batch[0].series,
            [row.document for row in batch],
            self._job.reason,
            self._job.force,
            void=[n for n, row in enumerate(batch) if row.void],
            printed_on={n: row.printed_on for n, row in enumerate(batch) if row.printed_on},
        )
        return _decode_places(await self._job.send(batch[0].tenant, operation))


def _drop_decimals(row: DocumentRow, definition: Definition) -> bool:
    """Mend a number of digits alone that was saved as 1207.0, and return whether it was one."""
    match = _ZERO_DECIMALS.fullmatch(row.document.value)
    if not match or not render_example(definition, date(YEARS[-1], 6, 1), 1).isdigit():
        return False
    row.document.value = match[1]
    return True


def _fits(definition: Definition, day: date, text: str) -> bool:
    with suppress(DocumentRefused, InvalidInput):
        read_number(definition, day, text)
        return True
    return False


def _first_line(batch: list[DocumentRow]) -> int:
    return batch[0].line


def _batches(rows: list[DocumentRow]) -> Iterator[list[list[DocumentRow]]]:
    """The rows of one command each, in lots that are sent together."""
    by_series: defaultdict[tuple[str, str], list[DocumentRow]] = defaultdict(list)
    for row in rows:
        by_series[row.tenant, row.series].append(row)
    lot: list[list[DocumentRow]] = []
    size = 0
    for own in by_series.values():
        # A void document takes two changes, and so twice the room in an event.
        step = MAX_DOCUMENTS_PER_COMMAND // (2 if any(row.void for row in own) else 1)
        for start in range(0, len(own), step):
            lot.append(own[start : start + step])
            size += len(lot[-1])
            if size >= ROWS_AT_ONCE:
                yield lot
                lot, size = [], 0
    yield lot
