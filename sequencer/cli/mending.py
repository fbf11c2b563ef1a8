"""`sequencer replay`, `rebuild`, `resume` and `skip`."""

from typing import Annotated

import typer

from sequencer.cli.common import (
    AsJson,
    Heads,
    Invocation,
    OnePartition,
    load_app,
    with_common_options,
)
from sequencer.cli.output import say, say_hint, say_json, say_table, show
from sequencer.recovery.replay import Difference
from sequencer.recovery.resume import Resumed

DryRun = Annotated[bool, typer.Option("--dry-run", help="Show what would happen; change nothing.")]
Reason = Annotated[str, typer.Option(help="Why. It stays in the log.", metavar="TEXT")]

_RUNS_SHOWN = 10
_RESTORE_HINT = (
    "A restored database shows no damage, but its numbers can repeat. After a restore, run this "
    "again with --margin."
)
_NEWCOMERS_HINT = (
    "A customer, sequence or series that first appeared in the lost events starts again from its "
    "first number. Before any writer starts, raise those with `sequencer next --count` and "
    "`sequencer documents import`."
)


@with_common_options
async def replay(
    invocation: Invocation,
    from_offset: Annotated[int, typer.Option(help="The first PLog offset to apply.")],
    partition: OnePartition = None,
    dry_run: DryRun = False,
    limit: Annotated[int, typer.Option(help="List at most this many differences.")] = 100,
    as_json: AsJson = False,
) -> None:
    """Apply the log to the store again from an offset. Never lowers a counter."""
    async with invocation.admin() as admin:
        reports = await admin.replay(from_offset, partition, dry_run=dry_run, limit=limit)
    if as_json:
        say_json(reports)
        return
    for each in reports:
        if each.differences:
            say_table(Difference, each.differences)
        span = f"offsets {each.first} to {each.last}" if each.first <= each.last else "no events"
        say(f"partition {each.partition}: {span} replayed, {each.differed:,} values differed")
    if dry_run:
        say("dry run: nothing was changed")


@with_common_options
async def rebuild(
    invocation: Invocation,
    partition: OnePartition = None,
    from_snapshot: Annotated[
        bool, typer.Option("--from-snapshot", help="Start from the archive's latest snapshot.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Make the store anew from the log. Safe to interrupt, and safe beside writers."""
    async with invocation.admin() as admin:
        reports = await admin.rebuild(partition, from_snapshot=from_snapshot)
    if as_json:
        say_json(reports)
        return
    for each in reports:
        say(f"partition {each.partition}: rebuilt to offset {each.checkpoint} in {each.seconds} s")


@with_common_options
async def resume(
    invocation: Invocation,
    reason: Reason,
    partition: OnePartition = None,
    margin: Annotated[
        int | None, typer.Option(help="Skip this many numbers above every known counter.")
    ] = None,
    head: Heads = None,
    app: Annotated[
        str | None,
        typer.Option(metavar="MODULE:APP", help="Count the margin from its first values too."),
    ] = None,
    give_up_archive: Annotated[
        bool,
        typer.Option(
            "--give-up-archive", help="Also give up trimmed events that the archive lacks."
        ),
    ] = False,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Go on after damage to the log, above everything known. Stop the writers first."""
    async with invocation.admin() as admin:
        reports = await admin.resume(
            reason,
            partition,
            margin=margin,
            heads=head or (),
            app=load_app(app),
            give_up_archive=give_up_archive,
            dry_run=dry_run,
        )
    if as_json:
        say_json(reports)
        return
    for each in reports:
        _describe(each, margin)
    if not reports:
        say("nothing to resume: the log has no unacknowledged damage")
        if margin is None:
            say_hint(_RESTORE_HINT)
    elif margin:
        say_hint(_NEWCOMERS_HINT)
    if dry_run:
        say("dry run: nothing was changed")


def _describe(report: Resumed, margin: int | None) -> None:
    lost = ", ".join(f"{first} to {last}" for first, last in report.lost[:_RUNS_SHOWN]) or "none"
    more = " and more" if len(report.lost) > _RUNS_SHOWN else ""
    say(f"partition {report.partition}: offsets given up: {lost}{more}")
    if report.needs_margin and margin is None:
        say("  needs --margin: the store may not have seen all that was lost")
    say(
        f"  {report.counters:,} counters raised, {report.values:,} values restored, "
        f"{report.periods:,} document periods floored; next offset {report.next_offset}"
    )


@with_common_options
async def skip(
    invocation: Invocation,
    partition: Annotated[int, typer.Option(help="The partition that the error names.")],
    position: Annotated[int, typer.Option(help="The record's Kafka offset.")],
    reason: Reason,
    as_json: AsJson = False,
) -> None:
    """Pass over a record that another program wrote to the Kafka log."""
    async with invocation.admin() as admin:
        await admin.skip(partition, position, reason)
    line = f"partition {partition}: Kafka offset {position} is skipped"
    show({"partition": partition, "position": position}, line, as_json)
