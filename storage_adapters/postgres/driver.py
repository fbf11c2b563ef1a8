"""Connections to the PostgreSQL that a URL names, with our errors."""

import re
from typing import Any

import psycopg
from psycopg import pq

from storage_adapters.errors import (
    InvalidInput,
    LogMismatch,
    SequencerError,
    StorageError,
    StorageFull,
    Unavailable,
)
from storage_adapters.loggers import logger
from storage_adapters.pool import Driver, Pool
from storage_adapters.ports import Access, Options
from storage_adapters.postgres.connection import Parameters, PostgresConnection, Row
from storage_adapters.postgres.url import ASSUME_ROLE, parse_postgres_url

#: For a log and its store together. A turn and a flush take at most one each.
CONNECTIONS = 3

_SETTINGS = {
    # A warning is all that tells of a commit that did not wait for its standby.
    "client_min_messages": "warning",
    # Every query walks a key. A plan made while a table was small must not say otherwise.
    "enable_seqscan": "off",
    "enable_bitmapscan": "off",
    "enable_sort": "off",
    "jit": "off",
    "plan_cache_mode": "force_generic_plan",
}
# Has a row if the login can use a table of ours that the role cannot.
_ROLE_LACKS_RIGHTS = """SELECT 1 FROM pg_catalog.pg_class tables
    JOIN pg_catalog.pg_namespace schema ON schema.oid = relnamespace,
    unnest(ARRAY['SELECT', 'INSERT']) needed
    WHERE nspname = 'sequencer' AND relkind = 'r'
        AND has_schema_privilege(schema.oid, 'USAGE') AND has_table_privilege(tables.oid, needed)
        AND NOT (has_schema_privilege(%(role)s::name, schema.oid, 'USAGE')
            AND has_table_privilege(%(role)s::name, tables.oid, needed))
    LIMIT 1"""
# A failure to connect has no SQLSTATE, only words.
_BAD_SETTING = re.compile(
    r"invalid .*value|invalid port|bad value for|could not match \d|unsupported startup"
)
_REFUSED = re.compile(
    r"authentication failed|no password supplied|pg_hba\.conf|does not exist|permission denied"
    r"|not permitted to log in|certificate|does not support SSL|no such (database|user)"
)
# Connection, rollback, resources, lock wait, shutdown or time-out, I/O, and a standby.
_PASSING = ("08", "40", "53", "55P03", "57", "58", "25006", "25P03")
_DISK_FULL = "53100"
_NO_PRIVILEGE = "42501"
# No such table, schema or function.
_GONE = ("42P01", "3F000", "42883")


async def query(
    pool: Pool[PostgresConnection], statement: str, parameters: Parameters | None = None
) -> list[Row]:
    """Run one statement that does no harm if it runs twice."""
    return await pool.run(lambda connection: connection.rows(statement, parameters))


class PostgresDriver(Driver[PostgresConnection]):
    errors = (psycopg.Error, OSError, UnicodeError)

    def __init__(self, url: str, options: Options) -> None:
        self._url = parse_postgres_url(url)
        hosts, ports = (",".join(column) for column in zip(*self._url.hosts, strict=True))
        place = {"host": hosts, "port": ports, "dbname": self._url.path}
        self._settings: dict[str, Any] = {
            **{key: value for key, value in place.items() if value.strip(",")},
            **self._url.options,
            "client_encoding": "UTF8",
        }
        self._role: str = self._settings.pop(ASSUME_ROLE, "")
        self._warned_of_role = False
        self.address = self._url.address
        if moved := [
            f"{key}={self._url.options[key]}" for key in place if key in self._url.options
        ]:
            self.address += f"?{'&'.join(moved)}"
        self.timeout_seconds = options.timeout_seconds
        # The server gives up on a statement when its caller has.
        timeout_ms = f"{options.timeout_seconds * 1000:.0f}"
        self._server_settings = _SETTINGS | {"statement_timeout": timeout_ms}
        self._read_only = options.access is Access.READ

    async def connect(self) -> PostgresConnection:
        opened = await psycopg.AsyncConnection.connect(**self._settings)
        connection, settings = PostgresConnection(opened), self._server_settings
        try:
            if self._role and await self._role_has_rights(connection):
                # `configure` puts each value between quotes as it is.
                escaped = pq.Escaping(opened.pgconn).escape_string(self._role.encode())
                settings = settings | {"role": escaped.decode()}
            await connection.configure(settings, read_only=self._read_only)
        except BaseException:
            await connection.close()
            raise
        return connection

    async def _role_has_rights(self, connection: PostgresConnection) -> bool:
        """Version 0.2 assumed no role, so the tables that it made belong to the login alone."""
        if not await connection.rows(_ROLE_LACKS_RIGHTS, {"role": self._role}):
            return True
        if not self._warned_of_role:
            self._warned_of_role = True
            logger.warning(
                "the role %r cannot use the schema `sequencer` at %s, so it is not assumed, and "
                "another login may be denied; hand the schema over with REASSIGN OWNED BY "
                "<login> TO <role>",
                self._role,
                self.address,
            )
        return False

    async def disconnect(self, connection: PostgresConnection) -> None:
        await connection.close()

    def is_alive(self, connection: PostgresConnection) -> bool:
        return connection.is_alive()

    async def ping(self, connection: PostgresConnection) -> None:
        await connection.ping()

    def translate(self, error: Exception) -> SequencerError:
        where = f"PostgreSQL at {self.address}"
        if isinstance(error, psycopg.Error) and error.sqlstate:
            return _reported(where, error.sqlstate, self._url.scrub(error.diag.message_primary))
        said = self._url.scrub(error)
        if _BAD_SETTING.search(str(error)):
            return InvalidInput(f"the URL of {where} has a bad setting: {said}")
        if _REFUSED.search(str(error)):
            return StorageError(
                f"{where} refused the connection; check the user, password, database and TLS "
                f"settings ({said})"
            )
        if isinstance(error, psycopg.OperationalError | OSError):
            return Unavailable(f"{where} is unavailable: {said}")
        return StorageError(f"{where} cannot be used: {said}")


def _reported(where: str, sqlstate: str, said: str) -> SequencerError:
    if sqlstate == _DISK_FULL:
        return StorageFull(f"{where} has a full disk; free some space ({said})")
    if sqlstate == _NO_PRIVILEGE:
        return StorageError(f"{where} denies this user a right that it needs; grant it ({said})")
    if sqlstate in _GONE:
        return LogMismatch(f"{where} has lost the sequencer's tables ({said})")
    if sqlstate.startswith(_PASSING):
        return Unavailable(f"{where} is unavailable: {said}")
    return StorageError(f"{where} cannot be used: {said}")
