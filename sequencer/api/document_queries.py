"""The calls of `seq.documents` that look numbers up or list them."""

import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from datetime import date
from typing import TypeVar

import msgspec

from sequencer.api.transports.base import Transport, command_of
from sequencer.documents import queries
from sequencer.documents.arguments import FieldValues, Ref, at_text, build
from sequencer.documents.operation import check_object_ref, result_type
from sequencer.documents.reports.audit import AuditEntry, audit_entries
from sequencer.documents.reports.report import PeriodReport, Report
from sequencer.documents.reports.selection import Selection
from sequencer.documents.results import DocumentNumber
from sequencer.inputs import Identifier, check_identifier
from sequencer.processor.operations import Operation
from sequencer.series.definitions import check_series_key
from sequencer.series.formats import check_fields

T = TypeVar("T")


class DocumentQueries:
    """The base of `Documents`. None of its calls uses a number or leaves an event."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    async def peek(
        self,
        tenant: Identifier,
        series: str,
        *,
        at: date | None = None,
        fields: FieldValues | None = None,
    ) -> str:
        """Return the number that `issue` would give now. Somebody else may take it.

        Raises as `issue` does.
        """
        operation = queries.Peek(check_series_key(series), at_text(at), check_fields(fields))
        return await self._ask(tenant, operation)

    async def find(
        self, tenant: Identifier, series: str, value: str, period: str | int | None = None
    ) -> DocumentNumber | None:
        """Return the number that is printed as `value`, or None.

        A series with `unique_within="period"` needs the `period`, or `InvalidInput` is raised.
        """
        operation = build(
            queries.Find,
            series=check_series_key(series),
            value=value,
            period=check_optional("period", period),
        )
        return await self._ask(tenant, operation)

    async def find_by_object(self, tenant: Identifier, object_ref: Ref) -> DocumentNumber | None:
        """Return the number that is bound to an object, or None."""
        operation = queries.FindByObject(check_object_ref(object_ref))
        return await self._ask(tenant, operation)

    async def numbers(
        self,
        tenant: Identifier,
        series: str,
        period: str | int | None = None,
        *,
        since: date | None = None,
        until: date | None = None,
    ) -> AsyncGenerator[DocumentNumber, None]:
        """Yield the numbers of a period, by default the current one, in counter order.

        With `since` or `until` it gives the documents of those dates from every period that
        `report` would list, and reads the log to find them. Otherwise a series that is not defined
        raises `UnknownSeries`.
        """
        key = check_series_key(series)
        if since is None and until is None:
            starts = [queries.ListNumbers(key, check_optional("period", period))]
        else:
            reports = await self.report(tenant, key, period, since=since, until=until)
            starts = [queries.ListNumbers(key, r.period, r.first - 1) for r in reports if r.first]
        dates = Selection(None, since, until)
        page: list[DocumentNumber]
        for operation in starts:
            while page := await self._ask(tenant, operation):
                for number in page:
                    if dates.has_day(number.date):
                        yield number
                operation = queries.ListNumbers(key, page[-1].period, page[-1].counter)

    async def audit(
        self,
        tenant: Identifier | None = None,
        series: str | None = None,
        period: str | int | None = None,
        *,
        since: date | None = None,
        until: date | None = None,
    ) -> AsyncGenerator[AuditEntry, None]:
        """Yield every change, from the log: in order for each tenant.

        The arguments select as in `report`. A change that concerns no number is dated by its time
        in UTC. Raises `LogDamaged` at an event that is lost or altered.

        Only the audit has the old value of a released counter that prints differently on its new
        date. A reclaim's trace ID is the reservation's ID in hexadecimal.
        """
        selection = Selection(period, since, until)
        events = self._transport.events(check_optional("tenant", tenant), strict=True)
        async with aclosing(events):
            async for event in events:
                for entry in audit_entries(event):
                    if (
                        series in (None, entry.series)
                        and selection.has_period(entry.period)
                        and selection.has_day(entry.date or entry.time.date())
                    ):
                        yield entry

    async def report(
        self,
        tenant: Identifier | None = None,
        series: str | None = None,
        period: str | int | None = None,
        *,
        since: date | None = None,
        until: date | None = None,
        strict: bool = False,
    ) -> list[PeriodReport]:
        """Return what became of every counter, per series and period, from the log.

        `period` keeps that period and those within it. `since` and `until` keep the documents of
        those dates, both included. A lost event does not raise: its numbers show as `missing`.
        They cannot show if no later number of their period is left, so with `strict` a lost event
        raises `LogDamaged`, unless a resume has acknowledged it.

        A missing number has no date, so it shows for all dates between those of its neighbours.
        """
        report = Report(Selection(period, since, until))
        async for event in self._transport.events(check_optional("tenant", tenant), strict=strict):
            for change in event.documents:
                if series in (None, change.series):
                    report.add(event.workspace, change)
        report.warn_of_overlaps()
        return report.periods(int(time.time() * 1000))

    async def _ask(self, tenant: Identifier, operation: Operation, **caller: object) -> T:
        answer = await self._transport.send(command_of(tenant, operation, **caller), operation)
        result: T = msgspec.json.decode(answer.result, type=result_type(type(operation)))
        return result


def check_optional(what: str, value: object) -> str | None:
    return None if value is None else check_identifier(what, value)
