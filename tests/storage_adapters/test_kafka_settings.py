"""Kafka URLs, and servers that are not there."""

import socket

import pytest

from storage_adapters.errors import InvalidInput, Unavailable
from storage_adapters.kafka import open_log
from storage_adapters.kafka.client.cluster import parse_url
from storage_adapters.ports import Options


def test_a_url_gives_hosts_and_a_login():
    settings = parse_url("kafka://me:p%40%3F:+/@@a.b:1, [::1]:2,c/?tls=true&sasl_mechanism=plain")
    assert settings.address == "kafka://a.b:1,[::1]:2,c:9092"
    assert settings.security["security_protocol"] == "SASL_SSL"
    assert settings.security["sasl_plain_password"] == "p@?:+/@"
    assert "p@?" not in repr(settings)


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ("", "has the form"),
        ("me:hunter2@h:70000", "from 1 to 65535"),
        ("me:hunter2@h:1/topic", "has the form"),
        ("me:hunter2", "bad host"),
        ("me:12?hunter2=@h:1", "%3F"),
        ("h:1?password=hunter2", "option that is unknown"),
        ("h:1?tls=maybe", "true or false"),
        ("h:1?tls=true&tls=false", "once"),
        ("h:1?ca_file=ca.pem", "needs tls=true"),
        ("h:1?tls=true&key_file=key.pem", "needs cert_file"),
        ("h:1?tls=true&ca_file=missing.pem", "cannot load the Kafka ca_file"),
        ("h:1?sasl_mechanism=PLAIN", "a user and a password"),
        ("me:hunter2@h:1?sasl_mechanism=OAUTHBEARER", "takes no user"),
        ("me:hunter2@h:1?sasl_mechanism=GSSAPI", "must be one of"),
    ],
)
def test_a_wrong_url_is_refused_without_its_password(rest, cause):
    with pytest.raises(InvalidInput, match=cause) as caught:
        parse_url(f"kafka://{rest}")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("listening", [False, True])
async def test_a_closed_or_silent_port_is_named_without_the_password(listening):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if listening:
            server.listen()
        address = f"127.0.0.1:{server.getsockname()[1]}"
        with pytest.raises(Unavailable, match=address) as caught:
            await open_log(f"kafka://me:hunter2@{address}", Options(timeout_seconds=0.2))
    assert "hunter2" not in str(caught.value)
