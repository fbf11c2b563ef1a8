"""`sequencer archive`."""

from typing import Annotated

import typer

from sequencer.cli.common import AsJson, Invocation, OnePartition, with_common_options
from sequencer.cli.mending import DryRun
from sequencer.cli.output import say, say_json
from sequencer.recovery.archiving.run import Archived


@with_common_options
async def archive(
    invocation: Invocation,
    partition: OnePartition = None,
    trim: Annotated[
        bool, typer.Option("--trim", help="Also remove old, archived events from the log.")
    ] = False,
    keep_days: Annotated[
        float | None, typer.Option(help="With --trim, keep the events of this many days (30).")
    ] = None,
    snapshot: Annotated[
        bool, typer.Option("--snapshot", help="Take a snapshot even if none is due.")
    ] = False,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Copy the new events to the archive. Safe to interrupt, and safe beside writers."""
    async with invocation.admin() as admin:
        reports = await admin.archive(
            partition, trim=trim, keep_days=keep_days, snapshot=snapshot, dry_run=dry_run
        )
    if as_json:
        say_json(reports)
        return
    for each in reports:
        say(_describe(each, trim, dry_run))
    if dry_run:
        say("dry run: nothing was changed")


def _describe(report: Archived, trim: bool, dry_run: bool) -> str:
    archived, trimmed = ("to archive", "to trim") if dry_run else ("archived", "trimmed")
    parts = [f"{report.written:,} events {archived}, up to offset {report.archived}"]
    if report.snapshot:
        parts.append(f"snapshot at {report.snapshot}")
    if trim:
        parts.append(f"{report.trimmed:,} {trimmed}, the log starts at {report.log_start}")
    return f"partition {report.partition}: {'; '.join(parts)}"
