"""`sequencer log`."""

import sys
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from typing import Annotated

import typer
from msgspec.structs import asdict

from sequencer.cli.common import (
    EXIT_REFUSED,
    AsJson,
    Invocation,
    command_group,
    with_common_options,
)
from sequencer.cli.output import say, say_json, show
from sequencer.engine.following.logged_event import LoggedEvent
from sequencer.recovery.log_view import LogView

app = command_group("Read the log, by PLog offset.")

Offset = Annotated[int, typer.Argument(help="A PLog offset.")]
First = Annotated[int, typer.Argument(help="The first PLog offset.")]
Last = Annotated[int | None, typer.Argument(help="The last PLog offset; else the end.")]
Partition = Annotated[int | None, typer.Option(help="Needed if the log has several.")]
Workspace = Annotated[str | None, typer.Option(help="Only this workspace's events.")]


def _add_end(
    name: str, text: str, query: Callable[[LogView], Awaitable[LoggedEvent | None]]
) -> None:
    @app.command(name, help=text)
    @with_common_options
    async def command(
        invocation: Invocation,
        partition: Partition = None,
        workspace: Workspace = None,
        as_json: AsJson = False,
    ) -> None:
        async with invocation.admin() as admin:
            _say_one(await query(admin.log(partition, workspace=workspace)), as_json=as_json)


def _add_lookup(
    name: str, text: str, query: Callable[[LogView, int], Awaitable[LoggedEvent | None]]
) -> None:
    @app.command(name, help=text)
    @with_common_options
    async def command(
        invocation: Invocation,
        offset: Offset,
        partition: Partition = None,
        workspace: Workspace = None,
        as_json: AsJson = False,
    ) -> None:
        async with invocation.admin() as admin:
            view = admin.log(partition, workspace=workspace)
            _say_one(await query(view, offset), as_json=as_json)


_add_lookup("get", "The event at an offset.", LogView.get)
_add_end("first", "The first event.", LogView.first)
_add_end("last", "The last event.", LogView.last)
_add_lookup("next", "The next event after an offset.", LogView.next_after)
_add_lookup("previous", "The last event before an offset.", LogView.previous_before)


@app.command("range")
@with_common_options
async def events(
    invocation: Invocation,
    first: First = 1,
    last: Last = None,
    partition: Partition = None,
    workspace: Workspace = None,
    as_json: AsJson = False,
) -> None:
    """The events between two offsets, both included, one a line."""
    async with invocation.admin() as admin:
        await _say_all(admin.log(partition, workspace=workspace).range(first, last), as_json)


@app.command()
@with_common_options
async def follow(
    invocation: Invocation,
    first: Annotated[int | None, typer.Argument(help="The first PLog offset; else now.")] = None,
    partition: Partition = None,
    workspace: Workspace = None,
    as_json: AsJson = False,
) -> None:
    """Print events as they come, until interrupted."""
    async with invocation.admin() as admin:
        view = admin.log(partition, workspace=workspace)
        await _say_all(view.follow(first), as_json, flush=True)


@app.command()
@with_common_options
async def count(
    invocation: Invocation,
    first: First = 1,
    last: Last = None,
    partition: Partition = None,
    workspace: Workspace = None,
    as_json: AsJson = False,
) -> None:
    """Count the events."""
    async with invocation.admin() as admin:
        found = await admin.log(partition, workspace=workspace).count(first, last)
    show({"count": found}, found, as_json)


@app.command()
@with_common_options
async def statistics(
    invocation: Invocation,
    first: First = 1,
    last: Last = None,
    partition: Partition = None,
    workspace: Workspace = None,
    as_json: AsJson = False,
) -> None:
    """The events' number, size, span and commands."""
    async with invocation.admin() as admin:
        found = await admin.log(partition, workspace=workspace).statistics(first, last)
    if as_json:
        say_json(found)
    else:
        for field, value in asdict(found).items():
            if isinstance(value, dict):
                value = ", ".join(f"{command}={events}" for command, events in value.items())
            say(f"{field}: {'none' if value in (None, '') else value}")


async def _say_all(
    found: AsyncGenerator[LoggedEvent, None], as_json: bool, *, flush: bool = False
) -> None:
    async with aclosing(found):
        async for event in found:
            _say_event(event, as_json=as_json)
            if flush:
                sys.stdout.flush()


def _say_one(event: LoggedEvent | None, *, as_json: bool) -> None:
    if event is None:
        show(None, "no such event", as_json)
        raise typer.Exit(EXIT_REFUSED)
    _say_event(event, as_json=as_json)


def _say_event(event: LoggedEvent, *, as_json: bool) -> None:
    if as_json:
        say_json(event)
        return
    taken = [
        f"{name}={first}" if first == last else f"{name}={first}..{last}"
        for name, (first, last) in event.numbers.items()
    ]
    taken += [f"{each['action']}:{each.get('value', each['series'])}" for each in event.documents]
    time = event.time.isoformat(timespec="milliseconds")
    where = f"{event.workspace}#{event.wlog_offset}" if event.workspace else "-"
    say("  ".join([str(event.plog_offset), time, where, event.command, *taken]))
