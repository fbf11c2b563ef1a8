"""`sequencer documents import`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, cast

import typer

from sequencer.cli.common import AsJson, Invocation, with_common_options
from sequencer.cli.document_options import Actor, AsCsv, TraceId, parse_columns
from sequencer.cli.output import list_all, say, say_hint
from sequencer.documents.importing.imported_file import ImportedFile
from sequencer.documents.importing.written_dates import DateOrder
from sequencer.documents.results import ImportedCounter
from storage_adapters.loggers import logger

_MAX_LISTED_ROWS = 50


@with_common_options
async def import_counters(
    invocation: Invocation,
    file: Annotated[
        Path,
        typer.Argument(
            help="A CSV file or a workbook of counters (tenant, series, last, and maybe period), "
            "or of past documents (tenant, series, number, date, and maybe object)."
        ),
    ],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check, and write nothing.")] = False,
    force: Annotated[
        bool,
        typer.Option(
            "--force",
            help="Accept a future date, a tenant that looks misspelt, or a number that prints "
            "another period than its date's.",
        ),
    ] = False,
    tenant: Annotated[str | None, typer.Option(help="For a file without that column.")] = None,
    series: Annotated[str | None, typer.Option(help="For a file without that column.")] = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(
            "--column",
            metavar="NAME=HEADER",
            help="The file's own header for number, date, status or another column. Repeatable.",
        ),
    ] = None,
    sheet: Annotated[str | None, typer.Option(help="If several sheets have data.")] = None,
    skip_irregular: Annotated[
        bool,
        typer.Option("--skip-irregular", help="Leave out and list numbers that fit no format."),
    ] = False,
    encoding: Annotated[
        str | None, typer.Option(help="For a file in neither Unicode nor Windows-1252.")
    ] = None,
    date_order: Annotated[
        str | None, typer.Option(help="dmy, mdy or ymd, if the file's dates leave that open.")
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(help="The zone of times that name none, such as UTC.")
    ] = None,
    actor: Actor = None,
    trace_id: TraceId = None,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
) -> None:
    """Take over counters or past documents from elsewhere. May be repeated."""
    async with invocation.look(or_empty=True) if dry_run else invocation.connect() as seq:
        counters = await seq.documents.import_file(
            file,
            dry_run=dry_run,
            force=force,
            encoding=encoding,
            date_order=cast(DateOrder, date_order),
            tenant=tenant,
            series=series,
            columns=parse_columns(columns),
            sheet=sheet,
            timezone=timezone,
            skip_irregular=skip_irregular,
            actor=actor,
            trace_id=trace_id,
        )
    if as_json or as_csv or len(counters) <= _MAX_LISTED_ROWS:
        list_all(ImportedCounter, counters, as_json, as_csv)
    elif new := sum(counter.documents for counter in counters):
        say(f"{new:,} new documents in {len(counters):,} periods. --csv or --json lists each.")
    else:
        raised = sum(counter.after > counter.before for counter in counters)
        say(
            f"{len(counters):,} rows: {raised:,} {'to raise' if dry_run else 'raised'}, "
            f"{len(counters) - raised:,} that far already. --csv or --json lists each row."
        )
    for line in _summary(counters):
        (say_hint if as_json or as_csv else say)(line)
    if undefined := [counter for counter in counters if not counter.defined]:
        logger.warning(
            "tenant %r has no series %r (rows without a definition: %d); check the spelling, and "
            "define it unless only next_sequence will use it. `next` counts separately: raise "
            "its sequences with `sequencer next --count`",
            undefined[0].tenant,
            undefined[0].series,
            len(undefined),
        )
    if dry_run and not (as_json or as_csv):
        say("Dry run: nothing was written.")


def _summary(file: ImportedFile) -> Iterator[str]:
    if file.first_day:
        yield f"The documents run from {file.first_day} to {file.last_day}."
    for status in file.statuses:
        yield f"Status {status.text!r}: {status.documents:,} taken as {status.taken_as}."
    if file.passed_over:
        lines = ", ".join(map(str, file.passed_over[:_MAX_LISTED_ROWS]))
        more = ", and more" if len(file.passed_over) > _MAX_LISTED_ROWS else ""
        yield f"Lines passed over as totals, headings or footers: {lines}{more}."
    for row in file.left_out:
        why = f"{row.number!r} fits no format" if row.number else "it has no number"
        yield f"Line {row.line} is left out: {why}."
