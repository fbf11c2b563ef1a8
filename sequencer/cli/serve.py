"""`sequencer serve`."""

import asyncio
import sys
from typing import Annotated

import typer

from sequencer.cli.common import Invocation, load_app, with_common_options
from sequencer.cli.logs import LogLevel
from sequencer.cli.worker import AppArgument, stop_on_signals
from sequencer.errors import InvalidInput


@with_common_options
def serve(
    invocation: Invocation,
    app: AppArgument = None,
    listen: Annotated[
        str, typer.Option(help="HOST:PORT, or unix:PATH.", metavar="ADDRESS")
    ] = "127.0.0.1:7400",
    partitions: Annotated[
        int | None, typer.Option(help="For a new log. Or set SEQUENCER_PARTITIONS.")
    ] = None,
) -> None:
    """Run commands that come over HTTP. Beyond loopback it needs SEQUENCER_TOKEN."""
    try:
        if sys.platform == "win32":  # It has no uvloop, and psycopg refuses its default loop.
            from asyncio import SelectorEventLoop as new_event_loop
        else:
            from uvloop import new_event_loop

        from sequencer.server.running import run_server
    except ModuleNotFoundError as error:
        raise InvalidInput(
            f"the server needs {error.name}: pip install 'plog-sequencer[serve]'"
        ) from None

    async def run() -> None:
        log, store, settings = invocation.urls_and_settings(partitions=partitions)
        await run_server(load_app(app), log, store, settings, listen, stop_on_signals())

    invocation.start_logging(LogLevel.INFO)
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        runner.run(run())
