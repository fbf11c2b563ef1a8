"""A server's URL, and the requests that go to it."""

import re
import ssl
from abc import ABC, abstractmethod
from dataclasses import dataclass

from sequencer.api.settings import ConnectSettings
from sequencer.errors import InvalidInput
from sequencer.protocol.messages import NAME_HEADER, check_token
from storage_adapters.urls import redact

_UNIX = "http+unix://"
_HOST = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9_][A-Za-z0-9._-]{0,252})(?::([0-9]{1,5}))?")
_PREFIX = re.compile(r"[A-Za-z0-9._~%/-]*")
# Common firewalls refuse a request that lacks one of these headers.
_USUAL_HEADERS = "User-Agent: plog-sequencer\r\nAccept: application/json\r\n"


class Keeper(ABC):
    """Stands for a server on this machine that its clients keep running. Its calls block."""

    #: Whether a connection has been opened through it, in this process or before a fork.
    has_served = False

    @abstractmethod
    def find(self, seconds: float) -> str:
        """The path of the server's socket. A server that must be started gets `seconds` for it.

        Raises `CannotStart`, or `NotSent` if a later try may succeed.
        """

    @abstractmethod
    def end_if_frozen(self) -> None:
        """Kill a server that answers nothing at all, which closes the connections to it."""


@dataclass(frozen=True, eq=False, repr=False)
class Address:
    url: str
    #: A host and a port, the path of a Unix socket, or the keeper that knows that path.
    place: tuple[str, int] | str | Keeper
    tls: ssl.SSLContext | None
    #: The request for the server's description, and the start of a request with commands.
    describe: bytes
    post_head: bytes

    def post(self, body: bytes) -> bytes:
        return b"%b%d\r\n\r\n%b" % (self.post_head, len(body), body)


def kept_address(keeper: Keeper) -> Address:
    return Address("the shared writer", keeper, None, *_requests("", "localhost", ""))


def parse_addresses(url: str, settings: ConnectSettings, *, with_name: bool) -> list[Address]:
    """With `with_name`, each request carries `name`, and a server of another name refuses it."""
    headers = f"{NAME_HEADER}: {settings.name}\r\n" if with_name else ""
    if settings.token is not None:
        headers += f"Authorization: Bearer {check_token('token', settings.token)}\r\n"
    if url.startswith(_UNIX):
        path = url.removeprefix(_UNIX)
        if not path.startswith("/") or "\0" in path:
            raise InvalidInput(f"a socket needs its whole path, as in {_UNIX}/run/sequencer.sock")
        return [Address(url, path, None, *_requests("", "localhost", headers))]
    scheme, _, rest = url.partition("://")
    if "@" in rest or "?" in rest:
        raise InvalidInput(
            f"{redact(url)!r} takes no login and no options: give the token as the setting `token`"
        )
    hosts, slash, prefix = rest.replace(f",{scheme}://", ",").partition("/")
    tls = _tls_context(settings.tls_ca_file) if scheme == "https" else None
    addresses = []
    for host in hosts.split(","):
        found = _HOST.fullmatch(host)
        port = int(found[2] or (443 if tls else 80)) if found else 0
        if not (found and 0 < port < 65536 and _PREFIX.fullmatch(prefix)):
            raise InvalidInput(
                f"{redact(url)!r} is no server's URL: write http://HOST:7400, or for several "
                "http://HOST:7400,OTHER:7400"
            )
        requests = _requests((slash + prefix).rstrip("/"), host, headers)
        addresses.append(
            Address(f"{scheme}://{host}", (found[1].strip("[]"), port), tls, *requests)
        )
    return addresses


def _requests(prefix: str, host: str, headers: str) -> tuple[bytes, bytes]:
    common = f" HTTP/1.1\r\nHost: {host}\r\n{_USUAL_HEADERS}{headers}"
    post = f"POST {prefix}/v1/commands{common}Content-Type: application/json\r\nContent-Length: "
    return f"GET {prefix}/v1{common}\r\n".encode(), post.encode()


def _tls_context(ca_file: str | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except (OSError, ValueError) as error:
        raise InvalidInput(
            f"`tls_ca_file` must hold certificates as PEM: {ca_file}: {error}"
        ) from None
