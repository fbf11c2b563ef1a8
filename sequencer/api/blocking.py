"""`connect_blocking`: the same methods as `connect`, without `await`."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Unpack

from sequencer.api.bridge import Bridge, Twin, blocking, blocking_context, blocking_iterator
from sequencer.api.connection import Connection, connect
from sequencer.api.documents import Documents
from sequencer.app.app import App
from sequencer.processor.settings import ConnectOptions


class BlockingDocuments(Twin):
    define = blocking(Documents.define)
    issue = blocking(Documents.issue)
    reserve = blocking(Documents.reserve)
    commit = blocking(Documents.commit)
    cancel = blocking(Documents.cancel)
    reclaim = blocking(Documents.reclaim)
    close_period = blocking(Documents.close_period)
    next_sequence = blocking(Documents.next_sequence)
    get_current_sequence = blocking(Documents.get_current_sequence)
    peek = blocking(Documents.peek)
    find = blocking(Documents.find)
    find_by_object = blocking(Documents.find_by_object)
    report = blocking(Documents.report)
    import_counter = blocking(Documents.import_counter)
    import_file = blocking(Documents.import_file)
    reservation = blocking_context(Documents.reservation)
    numbers = blocking_iterator(Documents.numbers)
    audit = blocking_iterator(Documents.audit)


class BlockingConnection(Twin):
    """Safe to share between threads, whose commands then share their appends."""

    execute = blocking(Connection.execute)
    next = blocking(Connection.next)
    last_value = blocking(Connection.last_value)
    read_record = blocking(Connection.read_record)
    read_wlog = blocking_iterator(Connection.read_wlog)

    @property
    def documents(self) -> BlockingDocuments:
        return BlockingDocuments(self._target.documents, self._bridge)


@contextmanager
def connect_blocking(
    log: str,
    store: str | None = None,
    *,
    app: App | None = None,
    **settings: Unpack[ConnectOptions],
) -> Iterator[BlockingConnection]:
    """`connect` as a plain context manager. Handlers are still async, and run in its thread."""
    with closing(Bridge()) as bridge, bridge.enter(connect(log, store, app=app, **settings)) as seq:
        yield BlockingConnection(seq, bridge)
