"""The arguments that the `documents` commands share, and how their text is read."""

from datetime import date
from typing import Annotated, Any

import msgspec
import typer

from sequencer.errors import InvalidInput
from sequencer.series.periods import parse_at
from storage_adapters.events.event import UNDECODABLE

Tenant = Annotated[str, typer.Argument(help="Who owns the series.")]
Series = Annotated[str, typer.Argument(help="The series' key, such as invoice.")]
AnyTenant = Annotated[str | None, typer.Argument(help="By default, all tenants.")]
AnySeries = Annotated[str | None, typer.Argument(help="By default, all series.")]
ReservationId = Annotated[str, typer.Argument(help="The ID that reserve printed.")]
At = Annotated[str | None, typer.Option(help="The document's ISO date, or time with its offset.")]
OBJECT = typer.Option("--object", metavar="TYPE:ID", help="What the number belongs to.")
Payload = Annotated[str | None, typer.Option(metavar="JSON", help="The document's content.")]
Fields = Annotated[
    list[str] | None,
    typer.Option("--field", metavar="NAME=VALUE", help="For a token such as {branch}. Repeatable."),
]
InPeriod = Annotated[str | None, typer.Option(help="Such as 2026, 2026-03, 2026-W14 or FY2026.")]
Actor = Annotated[str | None, typer.Option(help="Who does this, for the audit.")]
TraceId = Annotated[str | None, typer.Option(help="A trace ID for the audit.")]
Force = Annotated[
    bool, typer.Option("--force", help="Accept a future period, or a tenant that looks misspelt.")
]
AsCsv = Annotated[bool, typer.Option("--csv", help="Print CSV.")]


def parse_object(text: str) -> tuple[str, str]:
    kind, colon, identifier = text.partition(":")
    if not colon:
        raise InvalidInput("write --object as TYPE:ID, such as invoice:17")
    return kind, identifier


def parse_fields(texts: list[str] | None) -> dict[str, str]:
    return _parse_pairs(texts, "--field as NAME=VALUE, such as branch=N1")


def parse_columns(texts: list[str] | None) -> dict[str, str]:
    return _parse_pairs(texts, '--column as NAME=HEADER, such as number="Invoice Number"')


def _parse_pairs(texts: list[str] | None, form: str) -> dict[str, str]:
    pairs = {}
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not equals or name in pairs:
            raise InvalidInput(f"write {form}, once for each name")
        pairs[name] = value
    return pairs


def parse_day(option: str, text: str | None) -> date | None:
    try:
        return None if text is None else date.fromisoformat(text)
    except ValueError:
        raise InvalidInput(f"{option} is {text!r:.64}; write a date such as 2026-03-31") from None


def parse_optional_at(text: str | None) -> date | None:
    return None if text is None else parse_at(text)


def parse_payload(text: str | None) -> Any:
    try:
        return None if text is None else msgspec.json.decode(text)
    except UNDECODABLE as error:
        raise InvalidInput(f"--payload is not JSON: {error}") from None
