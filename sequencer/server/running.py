"""Puts a server together, and takes it apart in the right order."""

import asyncio
import gc
import logging
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from time import monotonic
from typing import cast

import uvicorn
from uvicorn.server import ServerState

from sequencer.api.settings import ConnectSettings
from sequencer.api.transports.embedded import EmbeddedTransport, open_embedded
from sequencer.app.app import App
from sequencer.errors import InvalidInput
from sequencer.server.access import Gate
from sequencer.server.application import Application
from sequencer.server.listening import Listener, listen
from sequencer.server.protocol import REQUEST_SECONDS, LimitedProtocol, drop_overdue
from sequencer.server.shortcut import ShortcutProtocol
from sequencer.tasks import stop
from storage_adapters.loggers import logger
from storage_adapters.ports import Access

# The requests that are running at SIGTERM get this long to finish.
_FINISH_SECONDS = 15
_WANTED_FILES = 16_384


async def run_server(
    app: App | None,
    log: str,
    store: str | None,
    settings: ConnectSettings,
    address: str,
    stopping: asyncio.Event,
) -> None:
    """Serve until `stopping` is set."""
    allow_many_connections()
    tls = settings.tls_cert_file is not None
    with listen(address, has_token=settings.token is not None, tls=tls) as listener:
        # These two check their settings first, so that a wrong setting creates no log.
        gate, config = Gate(settings, listener.host), configure(settings)
        transport = await open_embedded(Access.CREATE, log, store, app, settings)
        async with transport.resources, serving(transport, gate, config, listener):
            gc.freeze()  # The objects made so far stay, so the collector need not scan them.
            logger.info("serving %r at %s", settings.name, listener.url)
            await stopping.wait()
    logger.info("the server has stopped")


def configure(settings: ConnectSettings) -> uvicorn.Config:
    """Configure uvicorn; `serving` adds the application. Bad TLS files raise `InvalidInput`."""
    if settings.tls_key_file and not settings.tls_cert_file:
        raise InvalidInput("`tls_key_file` needs a `tls_cert_file`")
    config = uvicorn.Config(
        Application,
        interface="asgi3",
        http=ShortcutProtocol,
        ws="none",
        lifespan="off",
        workers=1,
        log_config=None,
        log_level=logging.ERROR,  # uvicorn warns of bad requests, which anybody can send.
        access_log=False,
        proxy_headers=False,
        timeout_keep_alive=10**7,  # `LimitedProtocol` closes idle connections itself.
        ssl_certfile=settings.tls_cert_file,
        ssl_keyfile=settings.tls_key_file,
    )
    try:
        config.load()
    except OSError as error:
        raise InvalidInput(
            f"`tls_cert_file` and `tls_key_file` must be a certificate and its key, as PEM: {error}"
        ) from None
    return config


@asynccontextmanager
async def serving(
    transport: EmbeddedTransport, gate: Gate, config: uvicorn.Config, listener: Listener
) -> AsyncIterator[set[LimitedProtocol]]:
    """Serve while the block runs. Then take no more requests, and finish the running ones.

    Yields a live view of the connections.
    """
    config.loaded_app = Application(transport, gate)
    state = ServerState()
    connections = cast(set[LimitedProtocol], state.connections)
    # `uvicorn.Server` would set no time limit on a TLS handshake, and would take over the signals.
    server = await asyncio.get_running_loop().create_server(
        lambda: ShortcutProtocol(config, state, {}),
        sock=listener.socket,
        backlog=config.backlog,
        ssl=config.ssl,
        ssl_handshake_timeout=REQUEST_SECONDS if config.ssl else None,
    )
    watching = asyncio.create_task(drop_overdue(connections))
    try:
        yield connections
    finally:
        server.close()
        for connection in list(connections):
            connection.shutdown()
        give_up = monotonic() + _FINISH_SECONDS
        while state.tasks or any(each.in_use for each in connections):
            if monotonic() > give_up:
                break
            await asyncio.sleep(0.005)
        for connection in list(connections):
            connection.drop()
        for task in (watching, *state.tasks):
            await stop(task)


def allow_many_connections() -> None:
    LimitedProtocol.max_connections = min(LimitedProtocol.max_connections, _raise_file_limit() // 2)


def _raise_file_limit() -> int:
    if sys.platform == "win32":
        return 512  # The event loop can watch no more sockets there.
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return _WANTED_FILES
    wanted = _WANTED_FILES if hard == resource.RLIM_INFINITY else min(hard, _WANTED_FILES)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]
