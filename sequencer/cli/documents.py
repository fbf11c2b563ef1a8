"""`sequencer documents ...`."""

import logging
from collections.abc import Iterable
from datetime import date
from pathlib import Path
from typing import Annotated, Any, cast

import msgspec
import typer
from msgspec.structs import astuple, replace

from sequencer.cli.common import (
    EXIT_REFUSED,
    AsJson,
    IdempotencyKey,
    Invocation,
    command_group,
    load_app,
    with_common_options,
)
from sequencer.cli.output import Listing, say, say_json
from sequencer.documents.audit import AuditEntry
from sequencer.documents.issuing import DEFAULT_TTL_SECONDS
from sequencer.documents.report import PeriodReport
from sequencer.documents.results import DocumentNumber, ImportedCounter
from sequencer.series.periods import parse_at
from storage_adapters.errors import InvalidInput
from storage_adapters.events.document_changes import Gaps, Reset
from storage_adapters.events.event import UNDECODABLE

app = command_group("Invoice, order and ticket numbers.")

Tenant = Annotated[str, typer.Argument(help="Who owns the series.")]
Series = Annotated[str, typer.Argument(help="The series' key, such as invoice.")]
AnyTenant = Annotated[str | None, typer.Argument(help="By default, all tenants.")]
AnySeries = Annotated[str | None, typer.Argument(help="By default, all series.")]
ReservationId = Annotated[str, typer.Argument(help="The ID that reserve printed.")]
At = Annotated[str | None, typer.Option(help="The document's ISO date, or time with its offset.")]
OBJECT = typer.Option("--object", metavar="TYPE:ID", help="What the number belongs to.")
Payload = Annotated[str | None, typer.Option(metavar="JSON", help="The document's content.")]
Actor = Annotated[str | None, typer.Option(help="Who does this, for the audit.")]
TraceId = Annotated[str | None, typer.Option(help="A trace ID for the audit.")]
AsCsv = Annotated[bool, typer.Option("--csv", help="Print CSV.")]

logger = logging.getLogger("sequencer")


@app.command()
@with_common_options
async def define(
    invocation: Invocation,
    tenant: Tenant,
    series: Series,
    format: Annotated[str, typer.Option(help="Such as INV-{YYYY}-{0000}.")],
    reset: Annotated[
        str, typer.Option(help="never, yearly, fiscal_yearly, monthly or daily.")
    ] = "never",
    gaps: Annotated[
        str, typer.Option(help="strict_gapless or monotonic_gaps_allowed.")
    ] = "strict_gapless",
    timezone: Annotated[str | None, typer.Option(help="Such as Europe/London.")] = None,
    fiscal_year_start_month: Annotated[int | None, typer.Option(help="1 to 12.")] = None,
    first: Annotated[int, typer.Option(help="The first counter of each period.")] = 1,
    max_length: Annotated[int, typer.Option(help="The longest number allowed.")] = 200,
    chronological: Annotated[
        bool, typer.Option("--chronological", help="No higher number with an earlier date.")
    ] = False,
    actor: Actor = None,
    trace_id: TraceId = None,
    as_json: AsJson = False,
) -> None:
    """Define a tenant's series, or replace its definition."""
    async with invocation.connect() as seq:
        changed = await seq.documents.define(
            tenant,
            series,
            format=format,
            reset=cast(Reset, reset),
            gaps=cast(Gaps, gaps),
            timezone=timezone,
            fiscal_year_start_month=fiscal_year_start_month,
            first=first,
            max_length=max_length,
            chronological=chronological,
            actor=actor,
            trace_id=trace_id,
        )
    _show({"changed": changed}, "defined" if changed else "unchanged", as_json)


@app.command()
@with_common_options
async def issue(
    invocation: Invocation,
    tenant: Tenant,
    series: Series,
    object_ref: Annotated[str | None, OBJECT] = None,
    at: At = None,
    payload: Payload = None,
    idempotency_key: IdempotencyKey = None,
    actor: Actor = None,
    trace_id: TraceId = None,
    as_json: AsJson = False,
) -> None:
    """Take the next number, and print it."""
    async with invocation.connect() as seq:
        number = await seq.documents.issue(
            tenant,
            series,
            object_ref=None if object_ref is None else _ref(object_ref),
            at=_at(at),
            payload=_payload(payload),
            idempotency_key=idempotency_key,
            actor=actor,
            trace_id=trace_id,
        )
    _show(number, number.value, as_json)


@app.command()
@with_common_options
async def reserve(
    invocation: Invocation,
    tenant: Tenant,
    series: Series,
    ttl: Annotated[float, typer.Option(help="Seconds until it expires.")] = DEFAULT_TTL_SECONDS,
    at: At = None,
    idempotency_key: IdempotencyKey = None,
    actor: Actor = None,
    trace_id: TraceId = None,
    as_json: AsJson = False,
) -> None:
    """Hold the next number, and print the reservation's ID and the number."""
    async with invocation.connect() as seq:
        held = await seq.documents.reserve(
            tenant,
            series,
            ttl=ttl,
            at=_at(at),
            idempotency_key=idempotency_key,
            actor=actor,
            trace_id=trace_id,
        )
    _show(held, f"{held.id} {held.value}", as_json)


@app.command()
@with_common_options
async def commit(
    invocation: Invocation,
    tenant: Tenant,
    reservation: ReservationId,
    object_ref: Annotated[str, OBJECT],
    payload: Payload = None,
    actor: Actor = None,
    trace_id: TraceId = None,
    as_json: AsJson = False,
) -> None:
    """Bind a reserved number to its object."""
    async with invocation.connect(create=False) as seq:
        number = await seq.documents.commit(
            tenant,
            reservation,
            object_ref=_ref(object_ref),
            payload=_payload(payload),
            actor=actor,
            trace_id=trace_id,
        )
    _show(number, number.value, as_json)


@app.command()
@with_common_options
async def cancel(
    invocation: Invocation,
    tenant: Tenant,
    reservation: ReservationId,
    reason: Annotated[str, typer.Option(help="3 to 500 characters.")],
    actor: Actor = None,
    trace_id: TraceId = None,
    as_json: AsJson = False,
) -> None:
    """Release a reserved number."""
    async with invocation.connect(create=False) as seq:
        number = await seq.documents.cancel(
            tenant, reservation, reason=reason, actor=actor, trace_id=trace_id
        )
    _show(number, f"{number.value} {number.status}", as_json)


@app.command()
@with_common_options
async def reclaim(
    invocation: Invocation,
    application: Annotated[
        str | None, typer.Option("--app", metavar="MODULE:APP", help="The App with the resolver.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """End all overdue reservations. Exits 1 if any must stay open."""
    async with invocation.connect(load_app(application), create=False) as seq:
        done = await seq.documents.reclaim()
    _show(done, "{} expired, {} committed, {} left open".format(*astuple(done)), as_json)
    if done.left_open:
        raise typer.Exit(EXIT_REFUSED)


@app.command()
@with_common_options
async def close(
    invocation: Invocation,
    tenant: Tenant,
    series: Series,
    period: Annotated[str, typer.Argument(help="Such as 2026, 2026-03 or FY2026.")],
    actor: Actor = None,
    trace_id: TraceId = None,
    as_json: AsJson = False,
) -> None:
    """Refuse further numbers in a period, for good."""
    async with invocation.connect(create=False) as seq:
        await seq.documents.close_period(tenant, series, period, actor=actor, trace_id=trace_id)
    _show({"closed": True}, "closed", as_json)


@app.command()
@with_common_options
async def peek(
    invocation: Invocation, tenant: Tenant, series: Series, at: At = None, as_json: AsJson = False
) -> None:
    """Print the next number without taking it."""
    async with invocation.look() as seq:
        value = await seq.documents.peek(tenant, series, at=_at(at))
    _show({"value": value}, value, as_json)


@app.command()
@with_common_options
async def find(
    invocation: Invocation,
    tenant: Tenant,
    series: Annotated[str | None, typer.Argument(help="The series' key.")] = None,
    number: Annotated[str | None, typer.Argument(help="The number as printed.")] = None,
    object_ref: Annotated[str | None, OBJECT] = None,
    as_json: AsJson = False,
) -> None:
    """Look a number up, as printed or by its object. Exits 1 if there is none."""
    async with invocation.look() as seq:
        if series and number and not object_ref:
            found = await seq.documents.find(tenant, series, number)
        elif object_ref and not series:
            found = await seq.documents.find_by_object(tenant, _ref(object_ref))
        else:
            raise InvalidInput("give either a series and a number, or --object")
    if found is None:
        _show(None, "not found", as_json)
        raise typer.Exit(EXIT_REFUSED)
    if as_json:
        say_json(found)
    else:
        payload = None if found.payload is None else msgspec.json.encode(found.payload).decode()
        _list(DocumentNumber, [replace(found, payload=payload)], as_json=False, as_csv=False)


@app.command()
@with_common_options
async def audit(
    invocation: Invocation,
    tenant: AnyTenant = None,
    series: AnySeries = None,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
) -> None:
    """List every change, from the log."""
    async with invocation.look() as seq:
        with Listing(AuditEntry, as_json=as_json, as_csv=as_csv, cell=_cell) as listing:
            async for entry in seq.documents.audit(tenant, series):
                listing.add(entry)


@app.command()
@with_common_options
async def report(
    invocation: Invocation,
    tenant: AnyTenant = None,
    series: AnySeries = None,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
) -> None:
    """Account for every counter, per series and period. Exits 1 if any is missing."""
    async with invocation.look() as seq:
        periods = await seq.documents.report(tenant, series)
    _list(PeriodReport, periods, as_json, as_csv)
    if any(period.missing for period in periods):
        raise typer.Exit(EXIT_REFUSED)


@app.command("import")
@with_common_options
async def import_counters(
    invocation: Invocation,
    file: Annotated[Path, typer.Argument(help="CSV: tenant, series, last, and maybe period.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check, and write nothing.")] = False,
    encoding: Annotated[
        str | None, typer.Option(help="For a file in neither Unicode nor Windows-1252.")
    ] = None,
    actor: Actor = None,
    trace_id: TraceId = None,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
) -> None:
    """Continue counters that were used elsewhere. Never lowers one, and may be repeated."""
    async with invocation.look(or_empty=True) if dry_run else invocation.connect() as seq:
        counters = await seq.documents.import_file(
            file, dry_run=dry_run, encoding=encoding, actor=actor, trace_id=trace_id
        )
    _list(ImportedCounter, counters, as_json, as_csv)
    if undefined := [counter for counter in counters if not counter.defined]:
        logger.warning(
            "tenant %r has no series %r (rows without a definition: %d); check the spelling, and "
            "define it unless only next_sequence will use it",
            undefined[0].tenant,
            undefined[0].series,
            len(undefined),
        )
    if dry_run and not (as_json or as_csv):
        say("Dry run: nothing was written.")


def _show(value: object, line: str, as_json: bool) -> None:
    if as_json:
        say_json(value)
    else:
        say(line)


def _list(kind: type[msgspec.Struct], items: Iterable[Any], as_json: bool, as_csv: bool) -> None:
    with Listing(kind, as_json=as_json, as_csv=as_csv, cell=_cell) as listing:
        for item in items:
            listing.add(item)


def _cell(value: Any) -> Any:
    """An object reference as TYPE:ID, and runs as `1..4, 7 (reason)`."""
    if isinstance(value, tuple):
        return ":".join(value)
    if isinstance(value, list):
        # Not 1-4, which a spreadsheet would turn into a date.
        return ", ".join(
            (f"{first}..{last}" if last > first else str(first))
            + "".join(f" ({r})" for r in reason)
            for first, last, *reason in value
        )
    return value


def _ref(text: str) -> tuple[str, str]:
    kind, colon, identifier = text.partition(":")
    if not colon:
        raise InvalidInput("write --object as TYPE:ID, such as invoice:17")
    return kind, identifier


def _at(text: str | None) -> date | None:
    return None if text is None else parse_at(text)


def _payload(text: str | None) -> Any:
    try:
        return None if text is None else msgspec.json.decode(text)
    except UNDECODABLE as error:
        raise InvalidInput(f"--payload is not JSON: {error}") from None
