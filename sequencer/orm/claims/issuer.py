"""What all connections of a process share when they take numbers from one log."""

from collections.abc import Iterable, Sequence
from datetime import date
from functools import cached_property
from typing import Any
from uuid import UUID

import msgspec

from sequencer.api.blocking.connection import BlockingConnection, connect_blocking
from sequencer.documents.arguments import at_text
from sequencer.documents.frameworks import PeekAsDefined
from sequencer.documents.queries import Peek
from sequencer.documents.reservations import MAX_TTL_SECONDS
from sequencer.errors import InvalidInput
from sequencer.inputs import Identifier, check_identifier
from sequencer.orm.claims.log import Log
from sequencer.orm.claims.settler import Settler
from sequencer.orm.claims.table import ClaimsTable
from sequencer.orm.claims.voids import complete_voids
from sequencer.orm.database import Database
from sequencer.processor.settings import Settings
from sequencer.series.definitions import check_series_key, checked
from sequencer.series.formats import check_fields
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
        self._settings: dict[str, Any] = {
            key: connect[key] for key in ("series", "timezone") if key in connect
        }
        self._on_server = names_server(connect["log"])
        self.log = Log(self.connection, connect)
        self.settler = Settler(self.log)
        self._retry_at: dict[UUID, float] = {}

    @cached_property
    def definitions(self) -> dict[str, Definition]:
        """The series that the settings define for all tenants."""
        settings = Settings.parse(self._settings)
        return {key: checked(key, each, settings.timezone) for key, each in settings.series.items()}

    def carried(self, series: str) -> Definition | None:
        """A server does not see our settings, so a command must carry its series' definition."""
        return self.definitions.get(series) if self._on_server else None

    def peek(self, tenant: Identifier, series: str, at: date | None, fields: object) -> str:
        arguments = check_series_key(series), at_text(at), check_fields(fields)
        definition = self.carried(arguments[0])
        query = PeekAsDefined(*arguments, definition=definition) if definition else Peek(*arguments)
        return msgspec.json.decode(
            self.log.send(check_identifier("tenant", tenant), query), type=str
        )

    def settle_all(self, databases: Sequence[Database]) -> int:
        """Settle what these tables have open, and return how many that was. Reads the whole log."""
        report = databases[0].wait_for(self.connection.documents.report)
        places = dict.fromkeys((each.tenant, each.series) for each in report if each.open)
        tables = [(each, ClaimsTable(each).find_identity()) for each in databases]
        count = 0
        for database, table in tables:
            if table:
                count += sum(self.settler.settle_series(database, table, *each) for each in places)
                complete_voids(database, table.schema, self.settler)
        return count

    def worth_trying(self, ids: Iterable[UUID]) -> list[UUID]:
        """Those that were not tried a moment ago, so that a slow transaction slows no other."""
        now = monotonic()
        recent = {each: at for each, at in self._retry_at.items() if at > now}
        due = [each for each in ids if each not in recent]
        pause = min(_RETRY_SECONDS, self.ttl_seconds)
        self._retry_at = recent | dict.fromkeys(due, now + pause)  # Replaced whole, for threads.
        return due
