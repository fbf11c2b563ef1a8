"""`sequencer documents import`."""

from pathlib import Path
from typing import Annotated, cast

import typer

from sequencer.cli.common import AsJson, Invocation, with_common_options
from sequencer.cli.document_options import Actor, AsCsv, Force, TraceId
from sequencer.cli.output import list_all, say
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
            help="CSV of counters (tenant, series, last, and maybe period), or of past "
            "documents (tenant, series, number, date, and maybe object)."
        ),
    ],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check, and write nothing.")] = False,
    force: Force = False,
    encoding: Annotated[
        str | None, typer.Option(help="For a file in neither Unicode nor Windows-1252.")
    ] = None,
    date_order: Annotated[
        str | None, typer.Option(help="dmy, mdy or ymd, if the file's dates leave that open.")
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
