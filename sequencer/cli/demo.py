"""`sequencer demo`: kills a process that is issuing numbers, and checks the log afterwards."""

import asyncio
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path
from typing import Annotated

import typer
from msgspec import Struct

from sequencer.cli.common import EXIT_REFUSED, AsJson
from sequencer.cli.output import complain, say, say_json
from sequencer.engine.chain import read_events
from sequencer.errors import SequencerError
from storage_adapters.ports import Access, Options
from storage_adapters.urls import open_storage

Number = tuple[str, int]


class Outcome(Struct):
    workspaces: int
    told_before_kill: int
    events_at_kill: int
    replayed: int
    told_after_restart: int
    events: int
    repeated: int
    lost: int
    holes: int


def demo(
    numbers: Annotated[
        int, typer.Option(min=1, max=1_000_000, help="Numbers to issue before the kill.")
    ] = 50_000,
    workspaces: Annotated[int, typer.Option(min=1, max=1_000_000)] = 1_000,
    as_json: AsJson = False,
) -> None:
    """Issue numbers in a temporary folder, kill -9 the issuer, restart it and check the log."""
    if not as_json:
        say(f"Issuing numbers for {workspaces:,} workspaces on SQLite, in a temporary folder ...")
    try:
        with tempfile.TemporaryDirectory(prefix="sequencer-demo-") as folder:
            outcome = _run(f"sqlite:///{Path(folder) / 'demo.db'}", numbers, workspaces)
    except SequencerError as error:
        complain(error, as_json=as_json)
        raise typer.Exit(EXIT_REFUSED) from None
    if as_json:
        say_json(outcome)
    else:
        _narrate(outcome)
    if outcome.repeated or outcome.lost or outcome.holes:
        raise typer.Exit(EXIT_REFUSED)


def _run(url: str, numbers: int, workspaces: int) -> Outcome:
    before, _ = _issue(url, workspaces, kill_after=numbers)
    at_kill = asyncio.run(_read_log(url))
    after, replayed = _issue(url, workspaces, kill_after=max(1, numbers // 10))
    logged = asyncio.run(_read_log(url))
    return Outcome(
        workspaces=len({workspace for workspace, _ in logged}),
        told_before_kill=len(before),
        events_at_kill=len(at_kill),
        replayed=replayed,
        told_after_restart=len(after),
        events=len(logged),
        **audit(before + after, logged),
    )


def audit(told: list[Number], logged: list[Number]) -> dict[str, int]:
    """Compare what callers were told with what the log holds."""
    values = defaultdict(set)
    for workspace, value in logged:
        values[workspace].add(value)
    return {
        "repeated": sum(count > 1 for count in (Counter(told) | Counter(logged)).values()),
        "lost": len(set(told) - set(logged)),
        "holes": sum(max(taken) - len(taken) for taken in values.values()),
    }


def _issue(url: str, workspaces: int, *, kill_after: int) -> tuple[list[Number], int]:
    """Run the issuer and kill it. Returns the numbers it was told, and the events it replayed."""
    command = [sys.executable, "-m", "sequencer.cli.demo_issuer", url, str(workspaces)]
    told: list[Number] = []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as issuer:
        assert issuer.stdout
        try:
            replayed = issuer.stdout.readline()
            for line in issuer.stdout:
                if line.endswith("\n"):
                    workspace, value = line.split()
                    told.append((workspace, int(value)))
                if len(told) == kill_after:
                    issuer.kill()
        finally:
            issuer.kill()
    if len(told) < kill_after:
        raise SequencerError("the issuing process ended early; its error stands above")
    return told, int(replayed)


async def _read_log(url: str) -> list[Number]:
    async with open_storage(url, None, Options(access=Access.READ)) as (log, _):
        return [
            (event.workspace, event.numbers["ticket"][0])
            async for event in read_events(log, 0, strict=True)
        ]


def _narrate(outcome: Outcome) -> None:
    say(f"Killed the issuer with SIGKILL after {outcome.told_before_kill:,} numbers.")
    say(
        f"Restarted it: it replayed {outcome.replayed:,} of the log's {outcome.events_at_kill:,} "
        f"events, and issued {outcome.told_after_restart:,} more numbers."
    )
    say(f"Checked all {outcome.events:,} events of the log against what callers were told:")
    say(f"  repeated numbers: {outcome.repeated}")
    say(f"  lost numbers:     {outcome.lost}")
    say(f"  holes:            {outcome.holes}")
