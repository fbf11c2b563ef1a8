"""What a Redis URL says: where to ask, and how to log in."""

import ssl
from typing import Any, NamedTuple

from storage_adapters.errors import InvalidInput
from storage_adapters.server_url import ServerUrl, parse_server_url

_TLS_FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_OPTIONS = ("db", "username", "password", *_TLS_FILES)
_SENTINEL_OPTIONS = ("sentinel_username", "sentinel_password")


class Endpoint(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class RedisUrl:
    def __init__(self, text: str) -> None:
        by_sentinel = text.partition("://")[0].endswith("+sentinel")
        url = parse_server_url(text, _OPTIONS + _SENTINEL_OPTIONS if by_sentinel else _OPTIONS)
        options = url.options
        self.address = url.address
        self.scrub = url.scrub
        if not all(host for host, _ in url.hosts):
            raise InvalidInput("a Redis URL names at least one host: redis://HOST:PORT/DB")
        default_port = 26379 if by_sentinel else 6379
        self.endpoints = [Endpoint(host, int(port or default_port)) for host, port in url.hosts]

        #: The name under which the sentinels know the primary, if the URL is theirs.
        self.service: str | None = None
        database = url.path
        if by_sentinel:
            self.service, _, database = url.path.partition("/")
            if not self.service:
                raise InvalidInput(
                    "a Sentinel URL names the service: redis+sentinel://HOST:PORT/SERVICE/DB"
                )
        database = options.get("db", database) or "0"
        if not (database.isascii() and database.isdigit() and len(database) < 10):
            raise InvalidInput("the database in a Redis URL is a number, such as /0 at its end")

        #: These three are arguments of redis-py's connections.
        self.tls = _tls(url)
        user = options.get("username", options.get("user"))
        self.login = _login(user, options.get("password")) | {"db": int(database)}
        self.sentinel_login = _login(*map(options.get, _SENTINEL_OPTIONS))


def _login(user: str | None, password: str | None) -> dict[str, Any]:
    return {"username": user, "password": password or ("" if user else None)}


def _tls(url: ServerUrl) -> dict[str, Any]:
    files = {option: url.options[option] for option in _TLS_FILES if option in url.options}
    if not url.scheme.startswith("rediss"):
        if files:
            scheme = url.scheme.replace("redis", "rediss")
            raise InvalidInput(f"{', '.join(files)} needs TLS: start the URL with {scheme}://")
        return {}
    if "ssl_keyfile" in files and "ssl_certfile" not in files:
        raise InvalidInput("ssl_keyfile needs ssl_certfile")
    # The files are loaded now: on connecting, a bad file would look like a server that is down.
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
    return {**files, "ssl_check_hostname": True}  # redis-py 5 checks no host name unless told to.
