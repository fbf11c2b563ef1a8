"""`sequencer projectors`."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing
from typing import Annotated

import typer

from sequencer.api.blocking.connection import BlockingConnection, connect_blocking
from sequencer.cli.common import (
    EXIT_REFUSED,
    AsJson,
    Invocation,
    command_group,
    load_named,
    with_common_options,
)
from sequencer.cli.logs import LogLevel
from sequencer.cli.output import say, say_json
from sequencer.cli.worker import MetricsHost, MetricsPort, stop_on_signals
from sequencer.errors import InvalidInput, SequencerError
from sequencer.orm.projectors.projector import Projector, ProjectorStatus
from sequencer.worker.health import serve_health
from storage_adapters.loggers import logger

app = command_group("Keep read models in your database up to date.")

Some = Annotated[
    str, typer.Argument(help="A module's projectors, or one of them.", metavar="MODULE[:PROJECTOR]")
]
One = Annotated[str, typer.Argument(help="One projector.", metavar="MODULE:PROJECTOR")]


@app.command()
@with_common_options
def run(
    invocation: Invocation,
    projectors: Some,
    wait: Annotated[bool, typer.Option(help="Go on after the end of the log.")] = True,
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = "127.0.0.1",
) -> None:
    """Apply events as they come, until SIGTERM."""
    invocation.start_logging(LogLevel.INFO)
    found = _load(projectors)
    address = None if metrics_port is None else (metrics_host, metrics_port)
    seq = _connect(invocation)
    # `with seq` connects at once, but a runner that waits must start even during an outage.
    with closing(seq) if wait else seq:
        if asyncio.run(_run_all(found, seq, wait, address)):
            raise typer.Exit(EXIT_REFUSED)


@app.command()
@with_common_options
def status(invocation: Invocation, projectors: Some, as_json: AsJson = False) -> None:
    """Each projector's lag, failure and skips. Exits with 1 if one is held up."""
    found = _load(projectors)
    with _connect(invocation) as seq:
        statuses = [projector.status(seq) for projector in found]
    if as_json:
        say_json(statuses)
    else:
        for each in statuses:
            _describe(each)
    if any(each.failure for each in statuses):
        raise typer.Exit(EXIT_REFUSED)


def _describe(status: ProjectorStatus) -> None:
    say(f"{status.name}: {'failing' if status.failure else 'ok'}, lag {status.lag}")
    if status.failure:
        say(f"  held up by {status.failure}, attempts: {status.failure.attempts}")
    for event in status.skipped:
        say(f"  skipped {event} at {event.time:%Y-%m-%d %H:%M} UTC: {event.skip_reason}")


@app.command()
@with_common_options
def skip(
    invocation: Invocation,
    projector: One,
    offset: Annotated[int, typer.Option(help="The PLog offset that `status` names.")],
    reason: Annotated[str, typer.Option(help="Why. It is kept on record.")],
    partition: Annotated[int, typer.Option(help="The event's partition.")] = 0,
) -> None:
    """Go on without the event that holds a projector up."""
    found = _load_one(projector)
    found.skip(partition, offset, reason=reason)
    say(f"{found.name} goes on without event {offset} of partition {partition}")


@app.command()
@with_common_options
def reset(invocation: Invocation, projector: One) -> None:
    """Empty a read model, so that `run` builds it again from the first event."""
    found = _load_one(projector)
    found.reset()
    say(f"{found.name} starts again from the first event")


def _load(name: str) -> list[Projector]:
    named = load_named(name, "MODULE[:PROJECTOR]")
    members = [named] if ":" in name else vars(named).values()
    found = list(dict.fromkeys(each for each in members if isinstance(each, Projector)))
    names = [projector.name for projector in found]
    if not found:
        raise InvalidInput(f"{name!r} holds no function with the decorator `projector`")
    if twice := [each for each in names if names.count(each) > 1]:
        raise InvalidInput(f"two projectors are named {twice[0]!r}, and would share one position")
    return found


def _load_one(name: str) -> Projector:
    found = _load(name)
    if len(found) > 1:
        raise InvalidInput(f"{name!r} has {len(found)} projectors: name one, as MODULE:PROJECTOR")
    return found[0]


def _connect(invocation: Invocation) -> BlockingConnection:
    """A connection that creates no log, and writes no event."""
    only_reading = {"create": False, "reclaim_interval_seconds": 0, "verify_interval_seconds": 0}
    return connect_blocking(**invocation.settings() | only_reading)


async def _run_all(
    projectors: list[Projector],
    seq: BlockingConnection,
    wait: bool,
    health_address: tuple[str, int] | None,
) -> list[str]:
    """Run each projector in a thread, so that none holds up another. Returns their errors."""
    stop, ended = threading.Event(), []

    def work(projector: Projector) -> None:
        logger.info("projector %r runs", projector.name)
        try:
            if wait:
                projector.run(seq, stop)
            else:
                projector.catch_up(seq, stop)
        except BaseException as error:  # A SystemExit would leave the other threads running.
            cause = error.__cause__ if isinstance(error, SequencerError) else error
            logger.error("projector %r has ended: %s", projector.name, error, exc_info=cause)
            ended.append(f"projector {projector.name!r} has ended: {error}")

    async with AsyncExitStack() as stack:
        if health_address:
            await stack.enter_async_context(serve_health(*health_address, ended.copy))
        threads = stack.enter_context(ThreadPoolExecutor(len(projectors), "sequencer-projector"))
        loop = asyncio.get_running_loop()
        stopping = asyncio.create_task(stop_on_signals().wait())
        stopping.add_done_callback(lambda _: stop.set())
        await asyncio.gather(*(loop.run_in_executor(threads, work, each) for each in projectors))
    return ended
