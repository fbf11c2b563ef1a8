"""Turns a `kafka://` URL into the settings that every aiokafka client takes."""

import logging
import re
import ssl
from dataclasses import dataclass, field
from typing import Any

from storage_adapters.errors import InvalidInput
from storage_adapters.kafka.client.tokens import Tokens
from storage_adapters.server_url import parse_server_url

_FORM = "kafka://[user:password@]host:port[,host:port][?options]"
_HOST = re.compile(r"[0-9a-fA-F.]*:[0-9a-fA-F:.]+|[\w-]{1,63}(\.[\w-]{1,63})*\.?", re.ASCII)
_FILES = ("ca_file", "cert_file", "key_file")
_OPTIONS = ("tls", *_FILES, "sasl_mechanism")
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER")


@dataclass(frozen=True)
class Cluster:
    hosts: list[tuple[str, int]]
    #: Keyword arguments for any aiokafka connection or client.
    security: dict[str, Any] = field(repr=False)

    @property
    def bootstrap_servers(self) -> list[str]:
        return [f"[{h}]:{port}" if ":" in h else f"{h}:{port}" for h, port in self.hosts]

    @property
    def address(self) -> str:
        return "kafka://" + ",".join(self.bootstrap_servers)


def parse_url(url: str, token_provider: object = None, timeout_seconds: float = 5.0) -> Cluster:
    authority, _, query = url.removeprefix("kafka://").partition("?")
    login, _, servers = authority.rpartition("@")
    # With no path to confuse it with, a slash may stand in a password as it is.
    login, servers = login.replace("/", "%2F"), ",".join(map(str.strip, servers.split(",")))
    parts = parse_server_url(f"kafka://{login}@{servers}?{query.strip()}", _OPTIONS)
    if parts.path or not all(_HOST.fullmatch(host) for host, _ in parts.hosts):
        raise InvalidInput(f"a Kafka URL has the form {_FORM}; percent-encode the password")
    for key, value in parts.options.items():
        if not value or f"&{query}".count(f"&{key}=") > 1:
            raise InvalidInput(f"give the Kafka option {key} once, with a value")
    context, sasl = _tls(parts.options), _sasl(parts.options, token_provider, timeout_seconds)
    protocol = ("SASL_" if sasl else "") + ("SSL" if context else "PLAINTEXT")
    hosts = [(host, int(port or 9092)) for host, port in parts.hosts]
    return Cluster(hosts, {"security_protocol": protocol, "ssl_context": context, **sasl})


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


def _sasl(options: dict[str, str], token_provider: object, seconds: float) -> dict[str, Any]:
    user, password = options.get("user"), options.get("password")
    if not (user or password or "sasl_mechanism" in options):
        return {}
    mechanism = options.get("sasl_mechanism", "PLAIN").upper()
    if mechanism not in _MECHANISMS:
        raise InvalidInput(f"sasl_mechanism must be one of {', '.join(_MECHANISMS)}")
    logging.getLogger("aiokafka.conn").addFilter(_is_not_a_login)
    if mechanism == "OAUTHBEARER":
        if user or password:
            raise InvalidInput("OAUTHBEARER takes no user or password: set `kafka_token_provider`")
        tokens = Tokens(token_provider, seconds)
        return {"sasl_mechanism": mechanism, "sasl_oauth_token_provider": tokens}
    if not user or not password:
        raise InvalidInput(f"SASL needs a user and a password: {_FORM}")
    return {
        "sasl_mechanism": mechanism,
        "sasl_plain_username": user,
        "sasl_plain_password": password,
    }


def _is_not_a_login(record: logging.LogRecord) -> bool:
    """At DEBUG, aiokafka logs every request, the one with the password included."""
    return not any(type(part).__name__.startswith("SaslAuthenticate") for part in record.args or ())
