"""The `documents` commands that look up one number: `peek` and `find`."""

from typing import Annotated

import msgspec
import typer
from msgspec.structs import replace

from sequencer.cli.common import EXIT_REFUSED, AsJson, Invocation, with_common_options
from sequencer.cli.document_options import (
    OBJECT,
    At,
    Fields,
    InPeriod,
    Series,
    Tenant,
    parse_fields,
    parse_object,
    parse_optional_at,
)
from sequencer.cli.output import list_all, say_json, show
from sequencer.documents.results import DocumentNumber
from sequencer.errors import InvalidInput


@with_common_options
async def peek(
    invocation: Invocation,
    tenant: Tenant,
    series: Series,
    at: At = None,
    fields: Fields = None,
    as_json: AsJson = False,
) -> None:
    """Print the next number without taking it."""
    async with invocation.look() as seq:
        value = await seq.documents.peek(
            tenant, series, at=parse_optional_at(at), fields=parse_fields(fields)
        )
    show({"value": value}, value, as_json)


@with_common_options
async def find(
    invocation: Invocation,
    tenant: Tenant,
    series: Annotated[str | None, typer.Argument(help="The series' key.")] = None,
    number: Annotated[str | None, typer.Argument(help="The number as printed.")] = None,
    object_ref: Annotated[str | None, OBJECT] = None,
    period: InPeriod = None,
    as_json: AsJson = False,
) -> None:
    """Look a number up, as printed or by its object. Exits 1 if there is none."""
    async with invocation.look() as seq:
        if series and number and not object_ref:
            found = await seq.documents.find(tenant, series, number, period)
        elif object_ref and not series:
            found = await seq.documents.find_by_object(tenant, parse_object(object_ref))
        else:
            raise InvalidInput("give either a series and a number, or --object")
    if found is None:
        show(None, "not found", as_json)
        raise typer.Exit(EXIT_REFUSED)
    if as_json:
        say_json(found)
    else:
        payload = None if found.payload is None else msgspec.json.encode(found.payload).decode()
        list_all(DocumentNumber, [replace(found, payload=payload)], as_json=False, as_csv=False)
