"""`connect_blocking`: the same methods as `connect`, without `await`."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from sequencer.app import App
from sequencer.bridge import Bridge, Twin, blocking, blocking_iterator
from sequencer.connection import Connection, connect


class BlockingConnection(Twin):
    """Safe to share between threads, whose commands then share their appends."""

    execute = blocking(Connection.execute)
    next = blocking(Connection.next)
    last_value = blocking(Connection.last_value)
    read_record = blocking(Connection.read_record)
    read_wlog = blocking_iterator(Connection.read_wlog)


@contextmanager
def connect_blocking(
    log: str, store: str | None = None, *, app: App | None = None, **settings: Any
) -> Iterator[BlockingConnection]:
    """`connect` as a plain context manager. Handlers are still async, and run in its thread."""
    with closing(Bridge()) as bridge, bridge.enter(connect(log, store, app=app, **settings)) as seq:
        yield BlockingConnection(seq, bridge)
