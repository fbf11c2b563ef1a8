"""`seq.documents`, and those of its calls that write."""

import os
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from typing import Any, TypedDict, Unpack
from uuid import UUID

from msgspec.structs import asdict

from sequencer.api.document_queries import DocumentQueries, check_optional
from sequencer.api.overlap_search import warn_of_overlaps_in_log
from sequencer.api.reservation_block import ReservationBlocks
from sequencer.api.transports.base import Transport, command_of
from sequencer.documents import issuing, managing, queries, reservations, voiding
from sequencer.documents.arguments import (
    FieldValues,
    Ref,
    build,
    definition_fields,
    issue_operation,
    raw_payload,
    reservation_uuid,
    reserve_operation,
)
from sequencer.documents.importing.counter_import import preview_counter
from sequencer.documents.importing.imported_file import ImportedFile
from sequencer.documents.importing.importer import FileImport
from sequencer.documents.importing.layout import Layout
from sequencer.documents.importing.written_dates import DateOrder
from sequencer.documents.operation import check_object_ref, check_reason
from sequencer.documents.reservations import DEFAULT_TTL_SECONDS
from sequencer.documents.results import DocumentNumber, ImportedCounter, Reclaimed, Reservation
from sequencer.errors import InvalidInput, ReservationRefused
from sequencer.inputs import Identifier, check_identifier
from sequencer.processor.operations import Operation
from sequencer.series.definitions import check_series_key, logging_refusal
from storage_adapters.base_types import as_base
from storage_adapters.events.document_changes import Definition, Gaps, Reset, UniqueWithin

#: The tenant of `next_sequence` without `org`.
GLOBAL_TENANT = "(global)"


class Caller(TypedDict, total=False):
    """What every call that writes also takes."""

    idempotency_key: Identifier | None
    actor: Identifier | None
    trace_id: Identifier | None


class Documents(DocumentQueries):
    """Invoice, order and ticket numbers. The tenant is the workspace.

    Every call may raise `InvalidInput`, `Busy` or `Closed`, which use no number. A call that writes
    may also raise `IdempotencyConflict`, or `OutcomeUnknown`, after which it should be repeated
    with its `idempotency_key`.
    """

    def __init__(self, transport: Transport) -> None:
        super().__init__(transport)
        self._blocks = ReservationBlocks(transport)

    async def define(
        self,
        tenant: Identifier,
        series: str,
        *,
        format: str,
        reset: Reset = "never",
        gaps: Gaps = "strict_gapless",
        timezone: str | None = None,
        fiscal_year_start_month: int | None = None,
        first: int = 1,
        max_length: int = 200,
        chronological: bool = False,
        fiscal_year_start_day: int = 1,
        unique_within: UniqueWithin = "series",
        maximum: int | None = None,
        valid_until: date | None = None,
        max_days_ahead: int | None = None,
        **caller: Unpack[Caller],
    ) -> bool:
        """Define or change a tenant's series, and return whether that changed anything.

        Raises `InvalidSeries` if the definition is malformed or could print a number twice.
        Logs a warning if another series of the tenant could print the same number.
        """
        _check_keywords("define", caller)
        with logging_refusal(series[:120] if isinstance(series, str) else type(series).__name__):
            definition = build(Definition, **definition_fields(locals()))
            operation = managing.DefineSeries(check_series_key(series), definition)
        changed: bool = await self._ask(tenant, operation, **caller)
        if changed:
            tenant = check_identifier("tenant", tenant)
            await warn_of_overlaps_in_log(self._transport, tenant, operation)
        return changed

    async def issue(
        self,
        tenant: Identifier,
        series: str,
        *,
        object_ref: Ref | None = None,
        at: date | None = None,
        payload: Any = None,
        fields: FieldValues | None = None,
        **caller: Unpack[Caller],
    ) -> DocumentNumber:
        """Take the next number, and return it. An object that has a number gets that one again.

        `fields` has a value for each token such as {branch} in the format.

        Raises `UnknownSeries`, or another `DocumentRefused` if the rules of the series forbid the
        number, as in a closed period.
        """
        _check_keywords("issue", caller)
        operation = issue_operation(series, object_ref, at, payload, fields)
        return await self._ask(tenant, operation, **caller)

    async def reserve(
        self,
        tenant: Identifier,
        series: str,
        *,
        ttl: float | timedelta = DEFAULT_TTL_SECONDS,
        at: date | None = None,
        fields: FieldValues | None = None,
        **caller: Unpack[Caller],
    ) -> Reservation:
        """Hold the next number for `ttl` seconds, to `commit` or `cancel`.

        Returns the reservation. Raises as `issue` does.
        """
        _check_keywords("reserve", caller)
        operation = reserve_operation(series, ttl, at, fields)
        return await self._ask(tenant, operation, **caller)

    async def commit(
        self,
        tenant: Identifier,
        reservation_id: UUID | str,
        *,
        object_ref: Ref,
        payload: Any = None,
        late: bool = False,
        **caller: Unpack[Caller],
    ) -> DocumentNumber:
        """Bind a reserved number to its object for good. The same commit may be repeated.

        Returns the number. Raises `ReservationRefused` if the reservation is unknown, cancelled or
        expired. With `late`, or inside its `reservation` block, an expired one is bound unless its
        number is taken.
        """
        held = reservation_uuid(reservation_id)
        # The document is already saved, so a wrong argument must not release its number.
        in_block = self._blocks.note_saved(held)
        _check_keywords("commit", caller)
        if not isinstance(late, bool):
            raise InvalidInput("`late` must be True or False")
        ref, data = check_object_ref(object_ref), raw_payload(payload)
        try:
            operation = reservations.CommitNumber(held, ref, data, late)
            return await self._ask(tenant, operation, **caller)
        except ReservationRefused as error:
            if late or not in_block:
                raise
            refusal = error
        # The late commit has another payload, so the caller's key could conflict with it.
        caller["idempotency_key"] = None
        operation = reservations.CommitNumber(held, ref, data, late=True)
        try:
            return await self._ask(tenant, operation, **caller)
        except InvalidInput as error:  # A worker of version 0.1 does not know `late`.
            raise refusal from error

    async def cancel(
        self,
        tenant: Identifier,
        reservation_id: UUID | str,
        *,
        reason: str,
        **caller: Unpack[Caller],
    ) -> DocumentNumber:
        """Release a reserved number. The series' gap policy decides what becomes of it.

        Returns the number. Raises `ReservationRefused` if the reservation is unknown or has ended
        in another way.
        """
        _check_keywords("cancel", caller)
        held = reservation_uuid(reservation_id)
        operation = reservations.CancelNumber(held, check_reason(reason))
        return await self._ask(tenant, operation, **caller)

    async def void(
        self,
        tenant: Identifier,
        series: str,
        value: str,
        *,
        reason: str,
        period: str | int | None = None,
        **caller: Unpack[Caller],
    ) -> DocumentNumber:
        """Mark the number that is printed as `value` as void, for good. It may be repeated.

        The number is never issued again, and its object can get a new one. Returns the number.
        Raises `DocumentRefused` if there is none, or if an open reservation holds it. `period` is
        as for `find`.

        It works in a closed period. After a repeat the first reason stays. `find` and the audit
        still name the object of the void number.
        """
        _check_keywords("void", caller)
        operation = build(
            voiding.VoidNumber,
            series=check_series_key(series),
            value=value,
            reason=check_reason(reason),
            period=check_optional("period", period),
        )
        return await self._ask(tenant, operation, **caller)

    @asynccontextmanager
    async def reservation(
        self,
        tenant: Identifier,
        series: str,
        *,
        ttl: float | timedelta = DEFAULT_TTL_SECONDS,
        at: date | None = None,
        fields: FieldValues | None = None,
        **caller: Unpack[Caller],
    ) -> AsyncIterator[Reservation]:
        """`reserve` a number, yield the reservation, and renew it for as long as the block runs.

        If the block raises, the number is released at once only where no document can hold it,
        and after asking the resolver if there is one. In doubt, `reclaim` decides later.

        Raises as `reserve` does, and `ReservationRefused` before the body if a key's reservation is
        overdue or was released.

        The reservation is renewed every third of `ttl`. If it runs out all the same, `commit`
        inside the block still works, unless somebody else has taken the number. A retry with the
        same key gets the same reservation, and a whole `ttl` again. A `Client` uses the workers'
        resolver.
        """
        _check_keywords("reservation", caller)
        operation = reserve_operation(series, ttl, at, fields)
        async with self._blocks.hold(command_of(tenant, operation, **caller), operation) as held:
            yield held

    async def reclaim(self) -> Reclaimed:
        """End every overdue reservation now, as a long-lived process does periodically.

        Returns how many ended in each way. A number that a Django or SQLAlchemy transaction holds
        counts as left open: only `manage.py sequencer documents reclaim` or `Numbers.reclaim` can
        ask that database what became of it.
        """
        return await self._transport.reclaim()

    async def close_period(
        self,
        tenant: Identifier,
        series: str,
        period: str | int,
        *,
        force: bool = False,
        **caller: Unpack[Caller],
    ) -> None:
        """Refuse further numbers on a period's days, for good. Open reservations can still end.

        Raises `UnknownSeries`, and unless `force` is set, `DocumentRefused` for a period that has
        not begun.
        """
        _check_keywords("close_period", caller)
        operation = build(
            managing.ClosePeriod,
            series=check_series_key(series),
            period=check_identifier("period", period),
            force=force,
        )
        await self._ask(tenant, operation, **caller)

    async def next_sequence(
        self,
        series: str,
        org: Identifier | None = None,
        *,
        prefix: str | None = None,
        pad_width: int | None = None,
        include_year: bool | None = None,
        **caller: Unpack[Caller],
    ) -> str:
        """Return a number such as `invoice-2026-000001`, from a series that needs no definition.

        By default the prefix is the series' name, the width is 6, and the year is included. A call
        that gives none of the three keeps the series' last style.

        Raises `InvalidSeries` for a style that is malformed, and `DocumentRefused` for a style on a
        series that has a definition, or as `issue` does.

        `org` is the tenant, by default "(global)".
        """
        _check_keywords("next_sequence", caller)
        operation = build(
            issuing.NextSequence,
            series=check_series_key(series),
            prefix=prefix,
            pad_width=pad_width,
            include_year=include_year,
        )
        return await self._ask(GLOBAL_TENANT if org is None else org, operation, **caller)

    async def get_current_sequence(self, series: str, org: Identifier | None = None) -> str | None:
        """Return the last number of a series that is not released, or None. Uses no number."""
        operation = queries.CurrentSequence(check_series_key(series))
        return await self._ask(GLOBAL_TENANT if org is None else org, operation)

    async def import_counter(
        self,
        tenant: Identifier,
        series: str,
        last: int,
        *,
        reason: str,
        period: str | int | None = None,
        dry_run: bool = False,
        force: bool = False,
        **caller: Unpack[Caller],
    ) -> ImportedCounter:
        """Go on after `last`, which was used elsewhere, and return the counter before and after.

        Never lowers a counter. Raises `DocumentRefused` if the next number would be too long, and,
        unless `force` is set, if the period has not begun or the tenant looks misspelt.

        A later change of the series' `first` does not affect an imported period.
        """
        _check_keywords("import_counter", caller)
        operation = build(
            managing.PreviewImport if dry_run else managing.ImportCounter,
            series=check_series_key(series),
            last=last,
            reason=check_reason(reason),
            period=check_optional("period", period),
            force=force,
        )
        if not force:
            preview = managing.PreviewImport(**asdict(operation))
            await preview_counter(self._send, check_identifier("tenant", tenant), preview)
        return await self._ask(tenant, operation, **caller)

    async def import_file(
        self,
        path: str | os.PathLike[str],
        *,
        dry_run: bool = False,
        force: bool = False,
        encoding: str | None = None,
        date_order: DateOrder | None = None,
        tenant: Identifier | None = None,
        series: str | None = None,
        columns: Mapping[str, str] | None = None,
        sheet: str | None = None,
        timezone: str | None = None,
        skip_irregular: bool = False,
        actor: Identifier | None = None,
        trace_id: Identifier | None = None,
    ) -> ImportedFile:
        """Import a CSV file or a workbook of counters or of past documents, and return the results.

        Counters have the columns tenant, series, last and maybe period, and each row gets a result,
        as from `import_counter`. Documents have tenant, series, number, date and maybe object, and
        each period gets a result.

        `tenant` and `series` stand in for those columns. `columns` gives the file's own headers, as
        in `{"number": "Invoice No.", "status": "Status"}`. A document whose status says void or
        cancelled comes in as void. `sheet` is needed only where several have data, and `date_order`
        where the dates leave it open. `timezone` is the zone of times that name none.
        `skip_irregular` leaves out the rows whose numbers fit no format.

        A faulty file raises `InvalidInput`, and faulty rows `DocumentRefused`, before anything is
        written. The call may be repeated.

        An imported document's `issued_at` is the time of the import, and `issue` for its object
        returns its old number. Title lines, empty rows, totals, headings and footers are passed
        over, and a merged cell counts for each of its rows. In a workbook, midnight counts as a
        date without a time.

        A file may have 16 MiB and 2,796,202 rows, and a row of CSV 262,144 characters. A workbook
        is unpacked by a child process, which on Linux may take up to 1 GiB. Each cell between a
        sheet's corners counts as at least a byte, so delete any stray cell far from the table. The
        error names the first 100 wrong lines, and the check stops once it has found 1,000.
        """
        names = {}
        if tenant is not None:
            names["tenant"] = check_identifier("tenant", tenant)
        if series is not None:
            names["series"] = check_series_key(series)
        send = partial(
            self._send,
            actor=check_optional("actor", actor),
            trace_id=check_optional("trace ID", trace_id),
        )
        job = FileImport(
            path=Path(as_base(path)),
            layout=Layout(names, columns or {}, sheet),
            encoding=encoding,
            date_order=date_order,
            timezone=timezone,
            skip_irregular=skip_irregular,
            dry_run=dry_run,
            force=force,
        )
        return await job.run(send, has_loop=self._transport.has_loop)

    async def _send(self, tenant: str, operation: Operation, **caller: Unpack[Caller]) -> bytes:
        answer = await self._transport.send(command_of(tenant, operation, **caller), operation)
        return answer.result


def _check_keywords(call: str, caller: Caller) -> None:
    for keyword in caller:
        if keyword not in Caller.__optional_keys__:
            raise TypeError(f"Documents.{call}() got an unexpected keyword argument {keyword!r}")
