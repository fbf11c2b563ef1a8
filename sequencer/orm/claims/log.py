"""The core's way to the log: plain commands, through any blocking connection."""

import asyncio
import multiprocessing.util
import os
from collections.abc import AsyncGenerator, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from sequencer.api.blocking.connection import BlockingConnection
from sequencer.api.blocking.twins import blocking_iterator, call_through
from sequencer.api.commands import Commands, read_batch, send_operation
from sequencer.engine.following.follower import Batch, BatchQuery, follow
from sequencer.errors import SequencerError
from sequencer.orm.database import Database
from sequencer.processor.operations import Operation
from sequencer.processor.settings import Settings
from storage_adapters.loggers import logger
from storage_adapters.urls import names_server


@contextmanager
def never_failing(database: Database | None = None) -> Iterator[None]:
    """For settling on the side of the application's work. A later settling mends what fails.

    Any other exception is the application's, such as one from a signal handler, and must reach it.
    """
    failures: tuple[type[Exception], ...] = (SequencerError, *(database.errors if database else ()))
    try:
        yield
    except failures as error:
        logger.warning("a reserved number stays open for now: %s: %s", type(error).__name__, error)


@blocking_iterator
def _follow_quietly(seq: Commands, after: str | None) -> AsyncGenerator[Batch, None]:
    return follow(partial(read_batch, seq), BatchQuery(after), wait=False, warn=False)


class Log:
    def __init__(self, connection: BlockingConnection, arguments: Mapping[str, Any]) -> None:
        """`arguments` are those that `connect_blocking` was given."""
        url: str = arguments["log"]
        self.timeout_seconds: float = arguments.get("timeout_seconds") or Settings().timeout_seconds
        self.on_postgres = url.startswith("postgres")
        self._connection = connection
        self._embedded = not (names_server(url) or arguments.get("shared_writer"))
        #: By process ID, the commands that nobody waits for.
        self._posted: dict[int, set[asyncio.Task[None]]] = {}

    def send(self, tenant: str, operation: Operation, **caller: object) -> bytes:
        """Run an operation, and return its result as JSON. `caller` may hold its `actor`."""
        return call_through(
            self._connection, lambda seq: send_operation(seq, tenant, operation, **caller)
        )

    def post(self, tenant: str, operation: Operation) -> None:
        """Queue an operation, so that it can share a turn at the log with the process's next one.

        Later commands of this connection run after it. A server or the shared writer needs no
        turns, and is waited for.
        """
        if not self._embedded:
            self.send(tenant, operation)
            return
        if (pid := os.getpid()) not in self._posted and multiprocessing.parent_process():
            # Such a child skips the exit handlers, which close a connection in good order.
            multiprocessing.util.Finalize(None, self._wait_for_posted, exitpriority=0)
        posted = self._posted.setdefault(pid, set())

        async def run(seq: Commands) -> None:
            with never_failing():
                await send_operation(seq, tenant, operation)

        async def start(seq: Commands) -> None:
            task = asyncio.create_task(run(seq))
            posted.add(task)
            task.add_done_callback(posted.discard)

        call_through(self._connection, start)

    def batches(self, after: str | None) -> Iterator[Batch]:
        """The events up to the log's present end.

        Unlike `follow`, it gives no warning for the offsets that a resume gave up. The log is read
        from its start each time, so that warning would come back for ever.
        """
        return _follow_quietly(self._connection, after)

    def _wait_for_posted(self) -> None:
        if posted := self._posted[os.getpid()]:
            with never_failing():
                call_through(self._connection, lambda _: asyncio.gather(*posted))
