"""Connections to the Redis that a URL names, with our errors."""

import ssl
from collections.abc import Sequence
from typing import Any

from redis import exceptions
from redis.asyncio import Connection, SSLConnection

from storage_adapters.errors import (
    InvalidInput,
    SequencerError,
    StorageError,
    StorageFull,
    StoreDamaged,
    Unavailable,
)
from storage_adapters.pool import Driver
from storage_adapters.server_url import ServerUrl, parse_server_url

_TLS_FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_OPTIONS = ("db", "username", "password", *_TLS_FILES)
# The first words of the replies of a server that may soon serve again.
_PASSING = {"BUSY", "CLUSTERDOWN", "MASTERDOWN", "MISCONF", "NOREPLICAS", "READONLY", "TRYAGAIN"}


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


class RedisDriver(Driver[Connection]):
    errors = (exceptions.RedisError, OSError)

    def __init__(self, url: str, timeout_seconds: float) -> None:
        self._url = parse_server_url(url, _OPTIONS)
        self._settings = _settings(self._url) | _tls_settings(self._url)
        self.address = self._url.address
        self.timeout_seconds = timeout_seconds

    async def connect(self) -> Connection:
        kind = _Encrypted if self._url.scheme == "rediss" else _Plain
        connection = kind(
            protocol=2, socket_timeout=None, socket_connect_timeout=None, **self._settings
        )
        await connection.connect()  # type: ignore[no-untyped-call]
        return connection

    async def disconnect(self, connection: Connection) -> None:
        await connection.disconnect()

    def is_alive(self, connection: Connection) -> bool:
        return bool(connection.is_connected)

    async def ping(self, connection: Connection) -> None:
        await call([b"PING"], connection)

    def translate(self, error: Exception) -> SequencerError:
        code = getattr(error, "status_code", None)
        where, said = f"Redis at {self.address}", self._url.scrub(error)
        if isinstance(error, exceptions.AuthenticationError):
            return StorageError(f"{where} refused the login; check the user and password ({said})")
        if code == "NOPERM":
            return StorageError(f"{where} denies this user a right that it needs ({said})")
        if code == "OOM":
            return StorageFull(f"{where} is out of memory; raise its maxmemory")
        if code == "WRONGTYPE":
            return StoreDamaged(f"{where} holds a key of the wrong type; rebuild the store")
        if code in ("MOVED", "ASK"):
            return StorageError(f"{where} is one node of a cluster; use a single endpoint")
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            return StorageError(
                f"{where} has a certificate that is not trusted; check the host name, or name "
                f"its authority with ?ssl_ca_certs=FILE ({said})"
            )
        if code in _PASSING or isinstance(
            error, exceptions.ConnectionError | exceptions.TimeoutError | OSError
        ):
            return Unavailable(f"{where} is unavailable: {said}")
        return StorageError(f"{where} cannot be used: {said}")


def _settings(url: ServerUrl) -> dict[str, Any]:
    (host, port), *others = url.hosts
    if others or not host:
        raise InvalidInput("a Redis URL names exactly one host: redis://HOST:PORT/DB")
    database = url.options.get("db", url.path) or "0"
    if not (database.isascii() and database.isdigit() and len(database) < 10):
        raise InvalidInput("the database in a Redis URL is a number: redis://HOST:PORT/0")
    user = url.options.get("username", url.options.get("user"))
    return {
        "host": host,
        "port": int(port or 6379),
        "db": int(database),
        "username": user,
        "password": url.options.get("password", "" if user else None),
    }


def _tls_settings(url: ServerUrl) -> dict[str, Any]:
    files = {option: url.options[option] for option in _TLS_FILES if option in url.options}
    if files and url.scheme != "rediss":
        raise InvalidInput(f"{', '.join(files)} needs TLS: start the URL with rediss://")
    if "ssl_keyfile" in files and "ssl_certfile" not in files:
        raise InvalidInput("ssl_keyfile needs ssl_certfile")
    # Tried here, because at connection time a bad file would pass for a server that is down.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if "ssl_ca_certs" in files:
            context.load_verify_locations(files["ssl_ca_certs"])
        if "ssl_certfile" in files:
            context.load_cert_chain(files["ssl_certfile"], files.get("ssl_keyfile"), password="")
    except OSError as error:
        raise InvalidInput(
            f"{', '.join(files)} must name readable, unencrypted PEM files ({error.strerror})"
        ) from None
    return files
