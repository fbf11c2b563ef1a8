"""`connect_blocking` and `BlockingClient`: the same methods, without `await`."""

from typing import Self, Unpack

from sequencer.api.blocking.bridge import Bridge
from sequencer.api.blocking.http_runner import HttpRunner
from sequencer.api.blocking.twins import Twin, blocking, blocking_context, blocking_iterator
from sequencer.api.client import Client
from sequencer.api.commands import Commands
from sequencer.api.connection import Connecting, Connection, connect
from sequencer.api.documents import Documents
from sequencer.api.settings import ConnectOptions
from sequencer.api.shared_writer.keeper import SharedWriter, wants_shared_writer
from sequencer.app.app import App
from storage_adapters.urls import names_server


class BlockingDocuments(Twin):
    """The calls of `Documents`, which return and raise the same."""

    @staticmethod
    def _target(connection: Commands) -> Documents:
        return connection.documents

    define = blocking(Documents.define)
    issue = blocking(Documents.issue)
    reserve = blocking(Documents.reserve)
    commit = blocking(Documents.commit)
    cancel = blocking(Documents.cancel)
    void = blocking(Documents.void)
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


class BlockingCommands(Twin):
    execute = blocking(Commands.execute)
    next = blocking(Commands.next)
    next_range = blocking(Commands.next_range)
    last_value = blocking(Commands.last_value)
    read_record = blocking(Commands.read_record)
    follow = blocking_iterator(Commands.follow)

    @property
    def documents(self) -> BlockingDocuments:
        """Invoice, order and ticket numbers."""
        return BlockingDocuments(self._runner)

    def close(self) -> None:
        """Flush and disconnect. Later calls raise `Closed`. It may be repeated.

        In a forked child it closes only the child's own connection.
        """
        self._runner.close()

    def __enter__(self) -> Self:
        try:
            self._runner.open()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class BlockingConnection(BlockingCommands):
    """What `connect_blocking` returns. Its calls return and raise what those of `Connection` do.

    Threads and greenlets can share it, and their commands then share appends. A call that is
    interrupted, as by Ctrl-C, may have used a number: repeat it with the same idempotency key.
    """

    read_wlog = blocking_iterator(Connection.read_wlog)


class BlockingClient(BlockingCommands):
    """`Client` without `await`: `seq = BlockingClient("kafka://host:9092", name="shop")`.

    Its calls return and raise what those of `Client` do. It connects, crosses a fork and closes
    as `connect_blocking` describes.
    """

    def __init__(
        self, log: str, store: str | None = None, **settings: Unpack[ConnectOptions]
    ) -> None:
        super().__init__(Bridge(log, store, lambda log, store, _: Client(log, store, **settings)))


def connect_blocking(
    log: str,
    store: str | None = None,
    *,
    app: App | None = None,
    **settings: Unpack[ConnectOptions],
) -> BlockingConnection:
    """`connect` without `await`. Returns a connection to keep for the life of the process.

    It connects at its first call, or on entering a `with` block, and raises the errors of `connect`
    there. After such an error the next call tries again. A forked child connects anew by itself.
    It is closed by `close()`, at the end of a `with` block, or when the process exits.

    Handlers are still async, and run in a thread of the connection. A connection to a server or
    to the shared writer has no thread, except while a `reservation` block is open.

    A forked child never creates a log that its parent had open, and cannot use the parent's
    `memory://` log, iterators or `reservation` blocks. A relative SQLite path keeps its meaning if
    the process changes its folder.

    A signal handler may make calls, and may raise. An exception that a task queue throws into a
    waiting thread arrives within 0.1 s, but with a server or the shared writer only when the wait
    ends. If a command's handler raises `KeyboardInterrupt`, the calls under way raise
    `OutcomeUnknown`, and the next call connects anew.
    """
    if names_server(log):
        return BlockingConnection(HttpRunner(log, app, settings))
    if wants_shared_writer(log, store, settings):
        writer = SharedWriter(log, store, app, settings)
        return BlockingConnection(HttpRunner(writer, app, settings))

    def opener(log: str, store: str | None, opened_before: bool) -> Connecting:
        given = settings.copy()
        if opened_before:
            given["create"] = False  # A log that has gone must not begin again at 1.
        return connect(log, store, app=app, **given)

    return BlockingConnection(Bridge(log, store, opener))
