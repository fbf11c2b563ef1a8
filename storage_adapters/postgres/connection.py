"""One connection, on which a statement is one transaction and one round trip.

A pooler may give each transaction another session, and that session to the application next. So
settings and prepared statements stay in a session only where it is known to be ours alone.

The statements go straight to libpq, in its pipeline mode: a cursor costs several times the CPU.
"""

import asyncio
import itertools
import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from struct import Struct
from typing import Any

import psycopg
from psycopg import postgres
from psycopg.adapt import Transformer
from psycopg.pq import ConnStatus, DiagnosticField, ExecStatus, Format, TransactionStatus
from psycopg.pq.abc import PGresult

from storage_adapters.postgres.arrays import ByteaArray

Parameters = Mapping[str, object]
Row = tuple[Any, ...]

_PLACEHOLDER = re.compile(r"%\((\w+)\)[sb]")
# For each type of parameter, its OID and its binary form.
_TYPES: dict[type, tuple[int, Callable[[Any], bytes]]] = {
    int: (postgres.types["int8"].oid, Struct("!q").pack),
    bool: (postgres.types["bool"].oid, Struct("?").pack),
    str: (postgres.types["text"].oid, str.encode),
    bytes: (postgres.types["bytea"].oid, bytes),
    ByteaArray: (postgres.types["bytea"].array_oid, lambda array: array.packed),
}


class NotReplicated(psycopg.OperationalError):
    """The transaction is committed and visible, but its wait for a standby was cut short."""


class PostgresConnection:
    """After any error but the server's plain `ERROR`, or a cancellation, it can only be closed."""

    def __init__(self, connection: psycopg.AsyncConnection[Any]) -> None:
        self._connection = connection
        self._libpq = connection.pgconn
        self._libpq.notice_handler = self._on_notice
        self._libpq.enter_pipeline_mode()
        self._loader = Transformer(connection)
        self._wait_cancelled = False
        self._own_session = False
        #: What starts a transaction.
        self._begin = [b"BEGIN"]
        #: The name of each prepared statement.
        self._prepared: dict[str, bytes] = {}
        self._serials = itertools.count()

    async def configure(self, settings: Mapping[str, str], *, read_only: bool) -> None:
        """Make `settings` and READ COMMITTED hold for every later statement."""
        session = {**settings, "default_transaction_isolation": "read committed"}
        if read_only:
            session["default_transaction_read_only"] = "on"
        if not self._libpq.parameter_status(b"application_name"):
            # Not at login: PgBouncer would pass the name on to clients that have none.
            session["application_name"] = "plog-sequencer"
        # A pooler must route requests to cancel, so it makes up the process ID that it tells us.
        direct = f"pg_backend_pid() = {self._libpq.backend_pid:d}"
        self._queue(f"SELECT {_set(session, local=False)} WHERE {direct}".encode())
        self._own_session = _checked(await self._exchange())[0].ntuples > 0
        if not self._own_session:
            self._begin = [
                b"BEGIN ISOLATION LEVEL READ COMMITTED" + (b" READ ONLY" if read_only else b""),
                f"SELECT {_set(settings, local=True)}".encode(),
            ]

    @property
    def in_transaction(self) -> bool:
        return self._libpq.transaction_status != TransactionStatus.IDLE

    async def rows(
        self,
        statement: str,
        parameters: Parameters | None = None,
        *,
        after: str | None = None,
        commit: bool = True,
    ) -> list[Row]:
        result = await self.execute(statement, parameters, after=after, commit=commit)
        if not (count := result.ntuples):
            return []
        self._loader.set_pgresult(result)
        rows: list[Row] = self._loader.load_rows(0, count, tuple)
        self._loader.set_pgresult(None)
        return rows

    async def execute(
        self,
        statement: str,
        parameters: Parameters | None = None,
        *,
        after: str | None = None,
        commit: bool = True,
    ) -> PGresult:
        """Run a statement, in the open transaction if there is one. An `ERROR` rolls that back.

        `after` is a statement to run first, in the same round trip and with the same parameters.
        """
        idle = not self.in_transaction
        explicit = not (self._own_session and idle and commit)
        begin = self._begin if explicit and idle else []
        for command in begin:
            self._queue(command)
        queued, preparing = len(begin), []
        for text in (after, statement) if after else (statement,):
            if name := self._queue_statement(text, parameters or {}):
                preparing.append((queued, text, name))
            queued += 2 if name else 1
        if explicit and commit:
            self._queue(b"COMMIT")
        results = await self._exchange()
        for index, text, name in preparing:
            if results[index].status == ExecStatus.COMMAND_OK:
                self._prepared[text] = name
        if self._libpq.transaction_status == TransactionStatus.INERROR:
            self._queue(b"ROLLBACK")
            await self._exchange()
        return _checked(results)[queued - 1]

    async def commit(self) -> None:
        self._queue(b"COMMIT")
        _checked(await self._exchange())

    async def ping(self) -> None:
        self._queue(b"")
        _checked(await self._exchange())

    def is_alive(self) -> bool:
        try:
            self._libpq.consume_input()  # A server's farewell, if there is one,
            self._libpq.consume_input()  # and the end of the stream behind it.
        except psycopg.OperationalError:
            return False
        return True

    async def close(self) -> None:
        await self._connection.close()

    def _queue(self, command: bytes) -> None:
        self._libpq.send_query_params(command, None)

    def _queue_statement(self, statement: str, parameters: Parameters) -> bytes | None:
        """Returns the statement's name if it is being prepared, which has a result of its own."""
        libpq = self._libpq
        text, names = _numbered(statement)
        arguments = [parameters[name] for name in names]
        values = [_TYPES[type(argument)][1](argument) for argument in arguments]
        formats = [Format.BINARY] * len(values)
        new_name = None
        if not (name := self._prepared.get(statement)):
            types = [_TYPES[type(argument)][0] for argument in arguments]
            if not self._own_session:
                libpq.send_query_params(text, values, types, formats, Format.BINARY)
                return None
            name = new_name = b"sequencer_%d" % next(self._serials)
            libpq.send_prepare(name, text, types)
        libpq.send_query_prepared(name, values, formats, Format.BINARY)
        return new_name

    async def _exchange(self) -> list[PGresult]:
        """Send what is queued, and return a result for each part of it."""
        libpq, loop = self._libpq, asyncio.get_running_loop()
        self._wait_cancelled = False
        libpq.pipeline_sync()
        while libpq.flush():
            await self._until(loop.add_writer, loop.remove_writer)
        results: list[PGresult] = []
        while True:
            while libpq.is_busy():
                await self._until(loop.add_reader, loop.remove_reader)
                libpq.consume_input()
            if (result := libpq.get_result()) is None:
                if libpq.status == ConnStatus.BAD:
                    raise psycopg.OperationalError("the connection is lost")
            elif (status := result.status) == ExecStatus.PIPELINE_SYNC:
                break
            elif status == ExecStatus.FATAL_ERROR and not rolled_back(error := _error(result)):
                raise error
            else:
                results.append(result)
        if self._wait_cancelled:
            raise NotReplicated("the wait for a synchronous standby was cancelled")
        return results

    async def _until(self, watch: Callable[..., None], unwatch: Callable[[int], bool]) -> None:
        socket, ready = self._libpq.socket, asyncio.get_running_loop().create_future()
        watch(socket, _wake, ready)
        try:
            await ready
        finally:
            unwatch(socket)

    def _on_notice(self, notice: PGresult) -> None:
        # Such a commit succeeds with only a warning, whose words depend on the server's language.
        if notice.error_field(DiagnosticField.SOURCE_FUNCTION) == b"SyncRepWaitForLSN":
            self._wait_cancelled = True


def rolled_back(error: psycopg.Error) -> bool:
    """Only the server's plain `ERROR` says so. `FATAL`, or a pooler's, can follow a commit."""
    return error.diag.severity_nonlocalized == "ERROR" and (error.sqlstate or "08")[:2] != "08"


@lru_cache(maxsize=256)
def _numbered(statement: str) -> tuple[bytes, list[str]]:
    """The statement with `$1` for `%(name)s`, and the names in that order."""
    names = list(dict.fromkeys(_PLACEHOLDER.findall(statement)))
    text = _PLACEHOLDER.sub(lambda match: f"${names.index(match[1]) + 1}", statement)
    return text.encode(), names


def _set(settings: Mapping[str, str], *, local: bool) -> str:
    return ", ".join(f"set_config('{key}', '{value}', {local})" for key, value in settings.items())


def _checked(results: list[PGresult]) -> list[PGresult]:
    for result in results:
        if result.status == ExecStatus.FATAL_ERROR:
            raise _error(result)
    return results


def _error(result: PGresult) -> psycopg.Error:
    if result.error_field(DiagnosticField.SQLSTATE):
        return psycopg.errors.error_from_result(result)
    return psycopg.OperationalError(result.error_message.decode(errors="replace"))


def _wake(ready: asyncio.Future[None]) -> None:
    if not ready.done():
        ready.set_result(None)
