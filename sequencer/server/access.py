"""Who may do what: the tokens, and the host names under which the server answers.

A foreign web page cannot use a visitor's browser: the server sends no CORS headers, and commands
never accept a browser's login.
"""

import binascii
import socket
from base64 import b64decode
from enum import IntEnum
from hmac import compare_digest
from ipaddress import ip_address

from sequencer.api.settings import ConnectSettings
from sequencer.errors import AccessDenied, InvalidInput
from sequencer.protocol.messages import check_token

_MIN_TOKEN_CHARACTERS = 16


class Right(IntEnum):
    NONE = 0
    READ = 1
    WRITE = 2


class Gate:
    def __init__(self, settings: ConnectSettings, own_host: str = "localhost") -> None:
        """Raises `InvalidInput` for tokens or hosts that would not keep strangers out."""
        self._tokens = [
            (_checked(name, token), right)
            for name, token, right in (
                ("token", settings.token, Right.WRITE),
                ("read_token", settings.read_token, Right.READ),
            )
            if token is not None
        ]
        if settings.read_token is not None and settings.token in (None, settings.read_token):
            raise InvalidInput("`read_token` needs a `token` beside it, and the two must differ")
        listed = settings.allowed_hosts.lower().replace(",", " ").split()
        if "*" in listed and not self._tokens:
            raise InvalidInput("`allowed_hosts` may be * only with a `token`")
        own = ["localhost", own_host.lower(), socket.gethostname().lower()]
        self._hosts = {_without_port(host) for host in (*own, *listed)}
        self._last_passed: bytes | None = None

    def check_host(self, header: bytes) -> None:
        """Raises `AccessDenied` for a name that is not ours.

        Another site can point its own host name at this machine, and a browser then lets that site
        read our answers. This cannot be done with an IP address, so an address always passes.
        """
        if header == self._last_passed:
            return
        host = _without_port(header.decode("latin-1").lower())
        if not (host in self._hosts or "*" in self._hosts or _is_address(host)):
            raise AccessDenied(
                f"the server does not answer to the host name {host[:255]!a}; if it should, add "
                "that to its setting `allowed_hosts`"
            )
        self._last_passed = header

    def right_of(self, authorization: bytes, *, browser: bool = False) -> Right:
        """With `browser`, the token may also be the password of a Basic login.

        Commands never accept a Basic login, since a browser adds it to requests by itself.
        """
        if not self._tokens:
            return Right.WRITE
        scheme, _, given = authorization.partition(b" ")
        scheme, given = scheme.lower(), given.strip()
        if browser and scheme == b"basic":
            try:
                given = b64decode(given).partition(b":")[2].strip()
            except binascii.Error:
                return Right.NONE
        elif scheme != b"bearer":
            return Right.NONE
        for token, right in self._tokens:
            if compare_digest(given, token):
                return right
        return Right.NONE


def _checked(name: str, token: str) -> bytes:
    if len(token) < _MIN_TOKEN_CHARACTERS:
        raise InvalidInput(
            f"`{name}` needs at least {_MIN_TOKEN_CHARACTERS} characters; make one with "
            "`openssl rand -hex 16`"
        )
    return check_token(name, token).encode()


def _without_port(host: str) -> str:
    name, colon, port = host.rpartition(":")
    return (name if colon and port.isdigit() else host).strip("[]").removesuffix(".")


def _is_address(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True
