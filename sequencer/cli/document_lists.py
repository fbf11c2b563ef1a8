"""The `documents` commands that list: `numbers`, `audit` and `report`."""

import datetime as dt
from collections import defaultdict
from contextlib import suppress
from functools import partial
from typing import Annotated

import typer
from msgspec import Struct

from sequencer.api.documents import Documents
from sequencer.cli.common import EXIT_REFUSED, AsJson, Invocation, with_common_options
from sequencer.cli.document_options import (
    AnySeries,
    AnyTenant,
    AsCsv,
    InPeriod,
    Series,
    Tenant,
    parse_day,
)
from sequencer.cli.output import Listing, list_all
from sequencer.documents.reports.audit import AuditEntry
from sequencer.documents.reports.report import PeriodReport
from sequencer.documents.reports.selection import Selection
from sequencer.documents.results import DocumentNumber
from sequencer.errors import LogDamaged, LogMismatch, LogNotFound, Unavailable
from sequencer.inputs import unknown
from storage_adapters.events.document_changes import ObjectRef
from storage_adapters.loggers import logger
from storage_adapters.urls import names_server

Since = Annotated[str | None, typer.Option(help="Only documents of this ISO date or later.")]
Until = Annotated[str | None, typer.Option(help="Only documents of this ISO date or earlier.")]


class _NumberRow(Struct):
    """The fields of a `DocumentNumber` that a table shows."""

    period: str
    counter: int
    value: str
    date: dt.date
    status: str
    object_ref: ObjectRef | None
    reason: str | None


@with_common_options
async def numbers(
    invocation: Invocation,
    tenant: Tenant,
    series: Series,
    period: InPeriod = None,
    since: Since = None,
    until: Until = None,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
) -> None:
    """List a series' numbers, with their dates, statuses and objects."""
    first, last = parse_day("--since", since) or dt.date.min, parse_day("--until", until)
    async with invocation.look() as seq:
        with Listing(_NumberRow, as_json=as_json, as_csv=as_csv) as listing:
            async for each in seq.documents.numbers(
                tenant, series, period, since=first, until=last
            ):
                listing.add(each if as_json else _row(each))
        if not listing.count:
            await _warn_if_unknown(invocation, seq.documents, tenant, series, period)


def _row(number: DocumentNumber) -> _NumberRow:
    return _NumberRow(*(getattr(number, field) for field in _NumberRow.__struct_fields__))


@with_common_options
async def audit(
    invocation: Invocation,
    tenant: AnyTenant = None,
    series: AnySeries = None,
    period: InPeriod = None,
    since: Since = None,
    until: Until = None,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
) -> None:
    """List every change, from the log."""
    first, last = parse_day("--since", since), parse_day("--until", until)
    async with invocation.look() as seq:
        with Listing(AuditEntry, as_json=as_json, as_csv=as_csv) as listing:
            async for entry in seq.documents.audit(tenant, series, period, since=first, until=last):
                listing.add(entry)
        if not listing.count:
            await _warn_if_unknown(invocation, seq.documents, tenant, series, period)


@with_common_options
async def report(
    invocation: Invocation,
    tenant: AnyTenant = None,
    series: AnySeries = None,
    period: InPeriod = None,
    since: Since = None,
    until: Until = None,
    check: Annotated[
        bool, typer.Option("--check", help="Also exit 1 for an unknown tenant, series or period.")
    ] = False,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
) -> None:
    """Account for every counter, per series and period. Exits 1 if any is missing or lost."""
    first, last = parse_day("--since", since), parse_day("--until", until)
    async with invocation.look() as seq:
        read = partial(seq.documents.report, tenant, series, period, since=first, until=last)
        try:
            periods = await read(strict=True)
        except LogDamaged:
            # Lost events may have held a whole series, so they fail the report even without a gap.
            periods = await read()
            if not any(each.missing for each in periods):
                if periods and not as_json:
                    list_all(PeriodReport, periods, as_json, as_csv)
                raise
        if tenant is None:
            await _require_whole_tail(invocation)
        list_all(PeriodReport, periods, as_json, as_csv)
        misspelt = not periods and await _warn_if_unknown(
            invocation, seq.documents, tenant, series, period
        )
    if (check and misspelt) or any(each.missing for each in periods):
        raise typer.Exit(EXIT_REFUSED)


async def _require_whole_tail(invocation: Invocation) -> None:
    """Only the store or the archive can show that the log's last events are gone.

    Reading one tenant's events asks the store anyway, and a server's store is not ours to open.
    """
    if names_server(invocation.settings()["log"]):
        return
    async with invocation.admin() as admin:
        with suppress(LogNotFound, Unavailable):  # The report itself needs no store.
            for each in await admin.status():
                if each.state == "mismatch":
                    raise LogMismatch(
                        f"partition {each.partition} of the log lacks events that the store or the "
                        "archive has seen, so a report would miss them; run `sequencer verify`"
                    )


async def _warn_if_unknown(
    invocation: Invocation,
    docs: Documents,
    tenant: str | None,
    series: str | None,
    period: str | None,
) -> bool:
    """Warn if a list is empty because a name is misspelt. Returns whether it warned."""
    if tenant is None:
        return False
    known: defaultdict[str, set[str]] = defaultdict(set)
    periods: set[str] = set()
    for whose in (tenant, None):  # All of the log is read only if the tenant has nothing in it.
        if not known:
            async for entry in docs.audit(whose):
                known[entry.tenant].add(entry.series)
                if entry.period and series in (None, entry.series):
                    periods.add(entry.period)
    if tenant not in known:
        logger.warning("%s", unknown("tenant", tenant, known))
        return True
    keys = known[tenant].union(invocation.settings().get("series", ()))
    if series is not None and series not in keys:
        logger.warning("for tenant %r: %s", tenant, unknown("series", series, keys))
        return True
    if periods and not any(map(Selection(period, None, None).could_have_period, periods)):
        logger.warning(
            "%r takes in no period such as %r; choose dates with --since and --until",
            period,
            max(periods),
        )
        return True
    return False
