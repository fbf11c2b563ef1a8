"""`sequencer status` and `sequencer verify`."""

import asyncio
import sys
from typing import Annotated

import typer
from msgspec import Struct, convert

from sequencer.cli.common import (
    EXIT_REFUSED,
    AsJson,
    Heads,
    Invocation,
    OnePartition,
    with_common_options,
)
from sequencer.cli.logs import LogLevel
from sequencer.cli.output import say, say_hint, say_json, say_table
from sequencer.recovery.findings import Verification
from sequencer.recovery.heads import PartitionStatus

_WATCH_SECONDS = 1.0


class _Row(Struct):
    """A `PartitionStatus` without the columns of an archive."""

    partition: int
    state: str
    head: int | None
    checkpoint: int
    lag: int | None
    head_digest: str | None


@with_common_options
async def status(
    invocation: Invocation,
    partition: OnePartition = None,
    watch: Annotated[bool, typer.Option("--watch", help="Print it again every second.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show each partition's head, checkpoint, lag and head digest, and how far it is archived."""
    has_archive = bool(invocation.settings().get("archive"))
    async with invocation.admin() as admin:
        while True:
            found = await admin.status(partition)
            if as_json:
                say_json(found)
            elif has_archive:
                say_table(PartitionStatus, found)
            else:
                say_table(_Row, [convert(each, _Row, from_attributes=True) for each in found])
            if not watch:
                break
            sys.stdout.flush()
            await asyncio.sleep(_WATCH_SECONDS)
    if any(each.state not in ("ok", "sealed") for each in found):
        say_hint("a partition does not serve; `sequencer verify` tells why")
        raise typer.Exit(EXIT_REFUSED)


@with_common_options
async def verify(
    invocation: Invocation,
    partition: OnePartition = None,
    from_offset: Annotated[int, typer.Option(help="The first PLog offset to check.")] = 1,
    to_offset: Annotated[int | None, typer.Option(help="The last PLog offset to check.")] = None,
    head: Heads = None,
    skip: Annotated[int, typer.Option(help="Leave out this many findings.")] = 0,
    limit: Annotated[int, typer.Option(help="List at most this many findings.")] = 100,
    as_json: AsJson = False,
) -> None:
    """Check the log and the store, and change nothing. Exits 1 with findings."""
    if sys.stdout.isatty() and sys.stderr.isatty():  # One screen would show each finding twice.
        invocation.start_logging(LogLevel.ERROR)
    async with invocation.admin() as admin:
        report = await admin.verify(
            partition, first=from_offset, last=to_offset, heads=head or (), skip=skip, limit=limit
        )
    if as_json:
        say_json(report)
    else:
        _describe(report, skip)
    if not report.clean:
        raise typer.Exit(EXIT_REFUSED)


def _describe(report: Verification, skip: int) -> None:
    for finding in report.findings:
        say(finding)
    shown = skip + len(report.findings)
    if (left := report.critical + report.warning + report.explained - shown) > 0:
        say(f"{left:,} more findings: see them with --skip {shown}")
    if report.not_compared:
        say(f"store not compared in partition {', '.join(map(str, report.not_compared))}")
    say(
        f"{'clean' if report.clean else 'NOT CLEAN'}: {report.events:,} events, "
        f"{report.critical:,} critical, {report.warning:,} warning, {report.explained:,} explained"
    )
