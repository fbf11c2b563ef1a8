"""Reads a PostgreSQL URL as libpq writes it, or as SQLAlchemy does for any of its drivers."""

import re
from urllib.parse import quote, unquote

from psycopg import pq

from storage_adapters.server_url import ServerUrl, parse_server_url

LIBPQ_OPTIONS = frozenset(option.keyword.decode() for option in pq.Conninfo.get_defaults())
#: Our one option that libpq lacks. It has the name and the meaning of Django's.
ASSUME_ROLE = "assume_role"

# These tune a Python driver or SQLAlchemy, and say nothing of the server or the login.
_IGNORED = {
    "async_fallback",
    "command_timeout",
    "max_cacheable_statement_size",
    "max_cached_statement_lifetime",
    "plugin",
    "prepare_threshold",
    "prepared_statement_cache_size",
    "statement_cache_size",
    "tcp_keepalive",
}
_RENAMED = {"database": "dbname", "timeout": "connect_timeout"}
_HOST_AND_PORT = re.compile(r"([^:,]*):(\d*)")
_SOCKET_FILE = re.compile(r"(.*)/\.s\.PGSQL\.(\d+)")

_Pairs = list[tuple[str, str]]


def parse_postgres_url(url: str) -> ServerUrl:
    """The options of the result are libpq's, and `ASSUME_ROLE`. Raises `InvalidInput`."""
    start, mark, query = url.partition("?")
    words = query.split("&")
    if mark and all("=" in word for word in words if word):
        pairs = [pair for word in words if word for pair in _for_libpq(*word.split("=", 1))]
        url = f"{start}?{'&'.join(f'{key}={value}' for key, value in _join_hosts(pairs))}"
    return parse_server_url(url, LIBPQ_OPTIONS | {ASSUME_ROLE})


def _for_libpq(key: str, value: str) -> _Pairs:
    """One option in libpq's terms. Values stay percent-encoded."""
    if key in _IGNORED:
        return []
    if key == "options" and re.search(r"^-c\+|\+-", value):
        # SQLAlchemy writes a space as a plus. Elsewhere, as in a password, a plus stays a plus.
        return [(key, value.replace("+", "%20"))]
    if key == "direct_tls":
        return [("sslnegotiation", "direct")] if value.lower() in ("1", "true") else []
    if key == "unix_sock" and (file := _SOCKET_FILE.fullmatch(unquote(value))):
        return [("host", quote(file[1])), ("port", file[2])]
    return [(_RENAMED.get(key, key), value)]


def _join_hosts(pairs: _Pairs) -> _Pairs:
    """`host=a:1&host=b:2` as `host=a,b&port=1,2`, and `port=1&port=2` likewise."""
    hosts = [value for key, value in pairs if key == "host"]
    ports = [value for key, value in pairs if key == "port"]
    others = [(key, value) for key, value in pairs if key not in ("host", "port")]
    places = [_HOST_AND_PORT.fullmatch(re.sub("(?i)%3A", ":", host)) for host in hosts]
    if len(hosts) == 1 and (ports or unquote(hosts[0]).startswith(("/", "@"))):
        return pairs  # The folder of a socket may have a colon in its name.
    if any(places):
        hosts = [place[1] if place else host for place, host in zip(places, hosts, strict=True)]
        ports = [place[2] if place else "" for place in places]
    elif len(hosts) > 1:
        # Version 0.2 used only the last host, so that one keeps the log while it can be written.
        hosts.reverse()
        ports = ports[::-1] if len(ports) == len(hosts) else ports[-1:]
        others.insert(0, ("target_session_attrs", "read-write"))
    else:
        return pairs
    return [*others, ("host", ",".join(hosts)), *([("port", ",".join(ports))] if ports else [])]
