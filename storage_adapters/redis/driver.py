"""Connections to one Redis server, with our errors."""

import re
import ssl
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from redis import exceptions
from redis.asyncio import Connection, SSLConnection

from storage_adapters.clocks import monotonic
from storage_adapters.errors import (
    SequencerError,
    StorageError,
    StorageFull,
    StoreDamaged,
    Unavailable,
)
from storage_adapters.pool import Driver, Pool
from storage_adapters.redis.url import Endpoint, RedisUrl

T = TypeVar("T")

# The codes of a server that may soon serve again.
_PASSING = {"BUSY", "CLUSTERDOWN", "MASTERDOWN", "MISCONF", "NOREPLICAS", "READONLY"}
# redis-py cuts the code off a reply that it has a class for. Which those are varies by version.
_CODES: dict[type[Exception], str] = {
    exceptions.AskError: "ASK",
    exceptions.ClusterDownError: "CLUSTERDOWN",
    exceptions.MasterDownError: "MASTERDOWN",
    exceptions.MovedError: "MOVED",
    exceptions.NoPermissionError: "NOPERM",
    exceptions.OutOfMemoryError: "OOM",
    exceptions.ReadOnlyError: "READONLY",
    exceptions.TryAgainError: "TRYAGAIN",
}


class _Plain(Connection):
    async def disconnect(self, *args: Any, **kwargs: Any) -> None:
        if self._writer is not None:
            # An orderly close would wait for a frozen server to take what is still unsent.
            self._writer.transport.abort()
        await super().disconnect(*args, **kwargs)


class _Encrypted(_Plain, SSLConnection):
    pass


async def call(command: Sequence[bytes], connection: Connection) -> Any:
    """Pack the command here: redis-py spends several times as long on each argument."""
    words = b"".join([b"$%d\r\n%b\r\n" % (len(word), word) for word in command])
    await connection.send_packed_command(b"*%d\r\n%b" % (len(command), words), check_health=False)
    return await connection.read_response()


async def info(section: bytes, connection: Connection) -> dict[str, str]:
    """The fields of a section of INFO, which managed services allow where they block CONFIG."""
    report = (await call([b"INFO", section], connection)).decode(errors="replace")
    return dict(re.findall(r"^(\w+):(\S+)", report, re.M))


def code_of(error: Exception) -> str:
    """The first word of an error reply, such as WRONGTYPE."""
    code = getattr(error, "status_code", None) or _CODES.get(type(error))
    return code or str(error).partition(" ")[0]


class RedisDriver(Driver[Connection]):
    errors = (exceptions.RedisError, OSError)

    def __init__(self, url: RedisUrl, endpoint: Endpoint, timeout_seconds: float) -> None:
        self.endpoint = endpoint
        self.address = url.address
        if url.service or [endpoint] != url.endpoints:
            self.address += f" (server {endpoint})"
        self.timeout_seconds = timeout_seconds
        self._url = url
        self._login = url.login

    async def connect(self) -> Connection:
        connection = (_Encrypted if self._url.tls else _Plain)(
            host=self.endpoint.host,
            port=self.endpoint.port,
            protocol=2,
            socket_timeout=None,
            socket_connect_timeout=None,
            **self._login,
            **self._url.tls,
        )
        await connection.connect()  # type: ignore[no-untyped-call]
        return connection

    async def disconnect(self, connection: Connection) -> None:
        await connection.disconnect()

    def is_alive(self, connection: Connection) -> bool:
        return bool(connection.is_connected)

    async def ping(self, connection: Connection) -> None:
        with suppress(exceptions.NoPermissionError):  # A refusal is an answer too.
            await call([b"PING"], connection)

    async def ask(self, question: Callable[[Connection], Awaitable[T]]) -> T:
        """Put a question on a connection of its own."""
        pool = Pool(self, 1)
        try:
            return await pool.run(question)
        finally:
            await pool.close()

    def translate(self, error: Exception) -> SequencerError:
        code = code_of(error)
        where, said = f"Redis at {self.address}", self._url.scrub(error)
        if isinstance(error, exceptions.AuthenticationError):
            return StorageError(f"{where} refused the login; check the user and password ({said})")
        if code == "NOPERM":
            return StorageError(f"{where} denies this user a right that it needs ({said})")
        if code == "OOM":
            return StorageFull(f"{where} is out of memory; raise its maxmemory")
        if code == "WRONGTYPE":
            return StoreDamaged(f"{where} holds a key of the wrong type; rebuild the store")
        if isinstance(error.__context__, ssl.SSLCertVerificationError):
            return StorageError(
                f"{where} has a certificate that is not trusted; check the host name, or name its "
                f"authority with ?ssl_ca_certs=FILE ({error.__context__.verify_message})"
            )
        if code in _PASSING or isinstance(
            error, exceptions.ConnectionError | exceptions.TimeoutError | OSError
        ):
            return Unavailable(f"{where} is unavailable: {said}")
        return StorageError(f"{where} cannot be used: {said}")


async def first_answer(
    endpoints: list[Endpoint],
    ask: Callable[[Endpoint, float], Awaitable[T]],
    timeout_seconds: float,
) -> T:
    """Ask one server after another, each with a share of the time, so that a silent one is passed.

    Those that fail move to the end of `endpoints`. If all do, a lasting cause is told first.
    """
    errors: list[StorageError] = []
    give_up = monotonic() + timeout_seconds
    for endpoint in endpoints.copy():
        try:
            return await ask(endpoint, timeout_seconds / min(len(endpoints), 3))
        except StorageError as error:
            errors.append(error)
            endpoints.remove(endpoint)
            endpoints.append(endpoint)
        if monotonic() >= give_up:
            break
    raise min(errors, key=lambda error: isinstance(error, Unavailable))
