"""`sequencer worker`."""

import asyncio
import signal
from typing import Annotated

import typer

from sequencer.app.app import App
from sequencer.cli.common import Invocation, load_app, with_common_options
from sequencer.cli.logs import LogLevel

_WAKE_SECONDS = 0.2

AppArgument = Annotated[
    str | None,
    typer.Argument(help="Your App. Without it: the built-in commands.", metavar="[MODULE:APP]"),
]
MetricsPort = Annotated[
    int | None, typer.Option(help="Serve /metrics, /live and /ready.", min=1, max=65535)
]
MetricsHost = Annotated[str, typer.Option(help="The address to serve them on.")]


def stop_on_signals() -> asyncio.Event:
    stopping, loop = asyncio.Event(), asyncio.get_running_loop()
    try:
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stopping.set)
    except NotImplementedError:  # No event loop on Windows has such handlers.
        for name in {"SIGTERM", "SIGINT", "SIGBREAK"} & vars(signal).keys():
            signal.signal(getattr(signal, name), lambda *_: loop.call_soon_threadsafe(stopping.set))
        _keep_waking(loop)
    return stopping


def _keep_waking(loop: asyncio.AbstractEventLoop) -> None:
    """On Windows a signal does not end the loop's wait, and its handler runs only after that."""
    loop.call_later(_WAKE_SECONDS, _keep_waking, loop)


@with_common_options
async def worker(
    invocation: Invocation,
    app: AppArgument = None,
    partitions: Annotated[
        int | None, typer.Option(help="For a new log; 12 by default. Or set SEQUENCER_PARTITIONS.")
    ] = None,
    session_timeout_seconds: Annotated[
        int, typer.Option(help="When a silent worker loses its partitions.", min=1, max=1800)
    ] = 6,
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = "127.0.0.1",
) -> None:
    """Run the commands of the topic NAME.commands, and answer on NAME.replies."""
    # aiokafka is slow to import, and the other commands should not wait for it.
    from sequencer.worker.running import run_worker

    invocation.start_logging(LogLevel.INFO)
    await run_worker(
        load_app(app) or App(),
        *invocation.urls_and_settings(partitions=partitions),
        stop_on_signals(),
        session_timeout_seconds=session_timeout_seconds,
        health_address=None if metrics_port is None else (metrics_host, metrics_port),
    )
