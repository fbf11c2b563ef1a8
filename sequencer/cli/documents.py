"""`sequencer documents`, and those of its commands that change a series."""

from typing import Annotated

import typer
from msgspec.structs import astuple

from sequencer.cli import document_import, document_lists, document_queries
from sequencer.cli.common import (
    EXIT_REFUSED,
    AsJson,
    IdempotencyKey,
    Invocation,
    command_group,
    load_app,
    with_common_options,
)
from sequencer.cli.document_options import (
    OBJECT,
    Actor,
    At,
    Fields,
    Force,
    InPeriod,
    Payload,
    ReservationId,
    Series,
    Tenant,
    TraceId,
    parse_day,
    parse_fields,
    parse_object,
    parse_optional_at,
    parse_payload,
)
from sequencer.cli.output import show
from sequencer.documents.arguments import definition_fields
from sequencer.documents.reservations import DEFAULT_TTL_SECONDS

app = command_group("Invoice, order and ticket numbers.")


@app.command()
@with_common_options
async def define(
    invocation: Invocation,
    tenant: Tenant,
    series: Series,
    format: Annotated[str, typer.Option(help="Such as INV-{YYYY}-{0000}.")],
    reset: Annotated[
        str, typer.Option(help="never, yearly, fiscal_yearly, monthly, weekly or daily.")
    ] = "never",
    gaps: Annotated[
        str, typer.Option(help="strict_gapless or monotonic_gaps_allowed.")
    ] = "strict_gapless",
    timezone: Annotated[str | None, typer.Option(help="Such as Europe/London.")] = None,
    fiscal_year_start_month: Annotated[int | None, typer.Option(help="1 to 12.")] = None,
    fiscal_year_start_day: Annotated[int, typer.Option(help="The day of that month.")] = 1,
    first: Annotated[int, typer.Option(help="The first counter of each period.")] = 1,
    max_length: Annotated[int, typer.Option(help="The longest number allowed.")] = 200,
    chronological: Annotated[
        bool, typer.Option("--chronological", help="No higher number with an earlier date.")
    ] = False,
    unique_within: Annotated[
        str, typer.Option(help="series, or period to allow the same number in each period.")
    ] = "series",
    maximum: Annotated[int | None, typer.Option(help="The last counter of each period.")] = None,
    valid_until: Annotated[str | None, typer.Option(help="The last ISO date allowed.")] = None,
    max_days_ahead: Annotated[
        int | None, typer.Option(help="How far in the future a date may be.")
    ] = None,
    actor: Actor = None,
    trace_id: TraceId = None,
    as_json: AsJson = False,
) -> None:
    """Define a tenant's series, or replace its definition."""
    fields = definition_fields(locals()) | {"valid_until": parse_day("--valid-until", valid_until)}
    async with invocation.connect() as seq:
        changed = await seq.documents.define(
            tenant, series, **fields, actor=actor, trace_id=trace_id
        )
    show({"changed": changed}, "defined" if changed else "unchanged", as_json)


@app.command()
@with_common_options
async def issue(
    invocation: Invocation,
    tenant: Tenant,
    series: Series,
    object_ref: Annotated[str | None, OBJECT] = None,
    at: At = None,
    fields: Fields = None,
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
            object_ref=None if object_ref is None else parse_object(object_ref),
            at=parse_optional_at(at),
            fields=parse_fields(fields),
            payload=parse_payload(payload),
            idempotency_key=idempotency_key,
            actor=actor,
            trace_id=trace_id,
        )
    show(number, number.value, as_json)


@app.command()
@with_common_options
async def reserve(
    invocation: Invocation,
    tenant: Tenant,
    series: Series,
    ttl: Annotated[float, typer.Option(help="Seconds until it expires.")] = DEFAULT_TTL_SECONDS,
    at: At = None,
    fields: Fields = None,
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
            at=parse_optional_at(at),
            fields=parse_fields(fields),
            idempotency_key=idempotency_key,
            actor=actor,
            trace_id=trace_id,
        )
    show(held, f"{held.id} {held.value}", as_json)


@app.command()
@with_common_options
async def commit(
    invocation: Invocation,
    tenant: Tenant,
    reservation: ReservationId,
    object_ref: Annotated[str, OBJECT],
    payload: Payload = None,
    late: Annotated[
        bool, typer.Option("--late", help="Also if it has expired, unless the number is taken.")
    ] = False,
    actor: Actor = None,
    trace_id: TraceId = None,
    as_json: AsJson = False,
) -> None:
    """Bind a reserved number to its object."""
    async with invocation.connect(create=False) as seq:
        number = await seq.documents.commit(
            tenant,
            reservation,
            object_ref=parse_object(object_ref),
            payload=parse_payload(payload),
            late=late,
            actor=actor,
            trace_id=trace_id,
        )
    show(number, number.value, as_json)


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
    show(number, f"{number.value} {number.status}", as_json)


@app.command()
@with_common_options
async def void(
    invocation: Invocation,
    tenant: Tenant,
    series: Series,
    value: Annotated[str, typer.Argument(metavar="NUMBER", help="The number as printed.")],
    reason: Annotated[str, typer.Option(help="3 to 500 characters.")],
    period: InPeriod = None,
    actor: Actor = None,
    trace_id: TraceId = None,
    as_json: AsJson = False,
) -> None:
    """Mark an issued number as void, for good. Its object can get a new one."""
    async with invocation.connect(create=False) as seq:
        number = await seq.documents.void(
            tenant, series, value, reason=reason, period=period, actor=actor, trace_id=trace_id
        )
    show(number, f"{number.value} {number.status}", as_json)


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
    show(done, "{} expired, {} committed, {} left open".format(*astuple(done)), as_json)
    if done.left_open:
        raise typer.Exit(EXIT_REFUSED)


@app.command()
@with_common_options
async def close(
    invocation: Invocation,
    tenant: Tenant,
    series: Series,
    period: Annotated[str, typer.Argument(help="Such as 2026, 2026-03, 2026-W14 or FY2026.")],
    force: Force = False,
    actor: Actor = None,
    trace_id: TraceId = None,
    as_json: AsJson = False,
) -> None:
    """Refuse further numbers in a period, for good."""
    async with invocation.connect(create=False) as seq:
        await seq.documents.close_period(
            tenant, series, period, force=force, actor=actor, trace_id=trace_id
        )
    show({"closed": True}, "closed", as_json)


app.command()(document_queries.peek)
app.command()(document_queries.find)
app.command()(document_lists.numbers)
app.command()(document_lists.audit)
app.command()(document_lists.report)
app.command("import")(document_import.import_counters)
