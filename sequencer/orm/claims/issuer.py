"""What all connections of a process share when they take numbers from one log."""

from collections.abc import Iterable, Sequence
from typing import Any
from uuid import UUID

from sequencer.api.blocking.connection import BlockingConnection, connect_blocking
from sequencer.documents.reservations import MAX_TTL_SECONDS
from sequencer.errors import InvalidInput
from sequencer.orm.claims.log import Log
from sequencer.orm.claims.settler import Settler
from sequencer.orm.claims.table import ClaimsTable
from sequencer.orm.database import Database
from sequencer.processor.settings import Settings
from sequencer.series.definitions import checked
from storage_adapters.clocks import monotonic
from storage_adapters.events.document_changes import Definition
from storage_adapters.urls import names_server, same_place

DEFAULT_TTL_SECONDS = 10.0
# How long a process leaves an overdue claim alone after it found its transaction open.
_RETRY_SECONDS = 1.0


def check_ttl(seconds: object) -> float:
    if not (isinstance(seconds, int | float) and 0 < seconds <= MAX_TTL_SECONDS):
        raise InvalidInput(
            f"`reservation_ttl_seconds` must be a number above 0 and at most {MAX_TTL_SECONDS:,}"
        )
    return float(seconds)


def check_log(url: object, sqlite_files: Iterable[object]) -> None:
    """The application's transaction holds its file's write lock, so the log needs another."""
    if not isinstance(url, str) or "://" not in url:
        raise InvalidInput("the log and the store are URLs as text, such as sqlite:///numbers.db")
    for file in sqlite_files:
        if url.startswith("sqlite:") and same_place(url, f"sqlite:///{file}"):
            raise InvalidInput(
                f"the log cannot share the application's SQLite file {file}: give it its own"
            )


class Issuer:
    """One for each log and process. It takes the arguments of `connect_blocking`."""

    def __init__(
        self, reservation_ttl_seconds: float = DEFAULT_TTL_SECONDS, **connect: Any
    ) -> None:
        self.ttl_seconds = check_ttl(reservation_ttl_seconds)
        self.connection: BlockingConnection = connect_blocking(**connect)
        #: A server does not see our settings, so each reservation carries its definition.
        self.definitions: dict[str, Definition] = {}
        if names_server(connect["log"]):
            given: dict[str, Any] = {
                key: connect[key] for key in ("series", "timezone") if key in connect
            }
            settings = Settings.parse(given)
            for key, definition in settings.series.items():
                self.definitions[key] = checked(key, definition, settings.timezone)
        self.log = Log(self.connection, connect["log"], connect.get("timeout_seconds"))
        self.settler = Settler(self.log)
        self._retry_at: dict[UUID, float] = {}

    def settle_all(self, databases: Sequence[Database]) -> int:
        """Settle what these tables have open, and return how many that was. Reads the whole log."""
        report = databases[0].wait_for(self.connection.documents.report)
        places = dict.fromkeys((each.tenant, each.series) for each in report if each.open)
        tables = [(each, ClaimsTable(each).find_identity()) for each in databases]
        return sum(
            self.settler.settle_series(database, table, tenant, series)
            for database, table in tables
            if table
            for tenant, series in places
        )

    def worth_trying(self, ids: Iterable[UUID]) -> list[UUID]:
        """Those that were not tried a moment ago, so that a slow transaction slows no other."""
        now = monotonic()
        recent = {each: at for each, at in self._retry_at.items() if at > now}
        due = [each for each in ids if each not in recent]
        pause = min(_RETRY_SECONDS, self.ttl_seconds)
        self._retry_at = recent | dict.fromkeys(due, now + pause)  # Replaced whole, for threads.
        return due
