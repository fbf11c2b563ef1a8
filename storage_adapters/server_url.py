"""The parts of a Redis or PostgreSQL URL. The drivers' own parsers quote passwords in errors."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from difflib import get_close_matches
from urllib.parse import unquote

from storage_adapters.errors import InvalidInput

_URL = re.compile(r"([\w+]+)://(?:([^/?]*)@)?([^/?@]*)(?:/([^?@]*))?(?:\?(.*))?")
_HOST = re.compile(r"(?:\[([\w:.%]+)\]|([\w.%~-]*))(?::([0-9]{1,5}))?")
_MAX_URL_CHARACTERS = 16_384
_ENCODING_HINT = "in a user name or password, write @ / ? & % as %40 %2F %3F %26 %25"


@dataclass(frozen=True, repr=False)
class ServerUrl:
    scheme: str
    #: Each host and port, either of which may be empty.
    hosts: list[tuple[str, str]]
    path: str
    #: The query, and the `user` and `password` that stand before the host.
    options: dict[str, str]
    #: The URL without its user, password and options, for messages.
    address: str

    def scrub(self, message: object) -> str:
        """A driver's or server's words on one line, without any password."""
        text = str(message)
        for option, value in self.options.items():
            if value and option.endswith("password"):
                text = text.replace(value, "***")
        return " ".join(text.split())[:500]


def parse_server_url(url: str, known_options: Collection[str]) -> ServerUrl:
    """Errors quote nothing from a malformed URL: any part of it might be a password."""
    match = len(url) <= _MAX_URL_CHARACTERS and url.isprintable() and _URL.fullmatch(url)
    if not match:
        raise _malformed("is not of the form SCHEME://USER:PASSWORD@HOST:PORT/DATABASE")
    scheme, login, hosts, path, query = match.groups("")
    user, _, password = login.partition(":")
    options = {key: _decode(text) for key, text in [("user", user), ("password", password)] if text}
    for pair in filter(None, query.split("&")):
        key, equals, value = pair.partition("=")
        if key not in known_options or not equals:
            raise _unknown_option(key, known_options)
        options[key] = _decode(value)
    address = f"{scheme}://{hosts}/{path}".removesuffix("/" if hosts else "")
    return ServerUrl(scheme, [_host(h) for h in hosts.split(",")], _decode(path), options, address)


def _host(text: str) -> tuple[str, str]:
    match = _HOST.fullmatch(text)
    if not match or not 0 < int(match[3] or 1) < 65536:
        raise _malformed("has a bad host, or a port that is not a number from 1 to 65535")
    return _decode(match[1] or match[2]), match[3] or ""


def _decode(text: str) -> str:
    decoded = unquote(text, errors="surrogateescape")
    if re.search("[\0\udc80-\udcff]", decoded):
        raise _malformed("has a % escape that is not UTF-8 text")
    return decoded


def _unknown_option(key: str, known: Collection[str]) -> InvalidInput:
    close = get_close_matches(key[:50], known, 1)
    advice = f"did you mean {close[0]}=...?" if close else f"known: {', '.join(sorted(known))}"
    return _malformed(f"has an option that is unknown or lacks a value ({advice})")


def _malformed(fault: str) -> InvalidInput:
    return InvalidInput(f"the server's URL {fault}; {_ENCODING_HINT}")
