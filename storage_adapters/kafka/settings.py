"""Turns a `kafka://` URL into the settings that every aiokafka client takes."""

import logging
import re
import ssl
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

from storage_adapters.errors import InvalidInput

_FORM = "kafka://[user:password@]host:port[,host:port][?options]"
_NAME = r"[\w-]{1,63}(?:\.[\w-]{1,63})*\.?"
_HOST = re.compile(rf"(?:\[([0-9a-fA-F:.]+)\]|({_NAME}))(?::([0-9]{{1,5}}))?", re.ASCII)
_FILES = ("ca_file", "cert_file", "key_file")
_OPTIONS = ("tls", *_FILES, "sasl_mechanism")
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")


@dataclass(frozen=True)
class Settings:
    hosts: list[tuple[str, int]]
    #: Keyword arguments for any aiokafka connection or client.
    security: dict[str, Any] = field(repr=False)

    @property
    def bootstrap_servers(self) -> list[str]:
        return [f"[{h}]:{port}" if ":" in h else f"{h}:{port}" for h, port in self.hosts]

    @property
    def address(self) -> str:
        return "kafka://" + ",".join(self.bootstrap_servers)


def parse_url(url: str) -> Settings:
    authority, _, query = url.removeprefix("kafka://").partition("?")
    login, _, servers = authority.rpartition("@")
    hosts = [_host(server) for server in servers.removesuffix("/").split(",")]
    options = _options(query)
    context, sasl = _tls(options), _sasl(login, options)
    protocol = ("SASL_" if sasl else "") + ("SSL" if context else "PLAINTEXT")
    return Settings(hosts, {"security_protocol": protocol, "ssl_context": context, **sasl})


def _malformed() -> InvalidInput:
    # Quotes nothing: in a malformed URL, any part may belong to the password.
    return InvalidInput(f"a Kafka URL has the form {_FORM}; percent-encode the password")


def _host(server: str) -> tuple[str, int]:
    match = _HOST.fullmatch(server.strip())
    if not match or not 0 < (port := int(match[3] or 9092)) < 65536:
        raise _malformed()
    return match[1] or match[2], port


def _options(query: str) -> dict[str, str]:
    options: dict[str, str] = {}
    for pair in filter(None, query.split("&")):
        key, _, value = pair.partition("=")
        if key not in _OPTIONS:
            if "@" in query or not key.isidentifier():
                raise _malformed()
            raise InvalidInput(f"a Kafka URL has no option {key!r}; use {', '.join(_OPTIONS)}")
        if key in options or not value:
            raise InvalidInput(f"give the Kafka option {key} once, with a value")
        options[key] = unquote(value)
    return options


def _tls(options: dict[str, str]) -> ssl.SSLContext | None:
    wanted = options.get("tls", "false").lower()
    files = [key for key in _FILES if key in options]
    if wanted not in ("true", "false"):
        raise InvalidInput("the Kafka option tls must be true or false")
    if wanted == "false":
        if files:
            raise InvalidInput(f"the Kafka option {files[0]} needs tls=true")
        return None
    if "key_file" in options and "cert_file" not in options:
        raise InvalidInput("the Kafka option key_file needs cert_file")
    try:
        context = ssl.create_default_context(cafile=options.get("ca_file"))
        if "cert_file" in options:
            # The empty password keeps OpenSSL from prompting for that of an encrypted key.
            context.load_cert_chain(options["cert_file"], options.get("key_file"), password="")
    except (OSError, ValueError) as error:
        raise InvalidInput(
            f"cannot load the Kafka {' or '.join(files)} ({error}); name unencrypted PEM files"
        ) from None
    return context


def _sasl(login: str, options: dict[str, str]) -> dict[str, str]:
    if not login and "sasl_mechanism" not in options:
        return {}
    user, _, password = login.partition(":")
    mechanism = options.get("sasl_mechanism", "PLAIN").upper()
    if mechanism not in _MECHANISMS:
        raise InvalidInput(f"sasl_mechanism must be one of {', '.join(_MECHANISMS)}")
    if not user or not password:
        raise InvalidInput(f"SASL needs a user and a password: {_FORM}")
    logging.getLogger("aiokafka.conn").addFilter(_is_not_a_login)
    return {
        "sasl_mechanism": mechanism,
        "sasl_plain_username": unquote(user),
        "sasl_plain_password": unquote(password),
    }


def _is_not_a_login(record: logging.LogRecord) -> bool:
    """At DEBUG, aiokafka logs every request, the one with the password included."""
    return not any(type(part).__name__.startswith("SaslAuthenticate") for part in record.args or ())
