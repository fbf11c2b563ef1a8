"""One broker with the restrictions of a managed service: tokens, ACLs, quotas and a policy."""

import base64
import json
import socket
import struct
import time

from testbed.errors import SetupError
from testbed.jars import kafka_classpath
from testbed.kafka import KafkaCluster
from testbed.process import run
from testbed.programs import java
from testbed.server import HOST

_POLICY = """
import java.util.*;
import org.apache.kafka.common.errors.PolicyViolationException;

public class Policy implements org.apache.kafka.server.policy.CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        Set<String> fixed = new HashSet<>(
            List.of("min.insync.replicas", "unclean.leader.election.enable", "compression.type"));
        if (request.topic().startsWith("expiring")) fixed.add("retention.ms");
        if (!request.topic().startsWith("__")
                && !Collections.disjoint(fixed, request.configs().keySet()))
            throw new PolicyViolationException("a setting may not be changed");
    }
    public void configure(Map<String, ?> settings) {}
    public void close() {}
}
"""
_ALTER_CLIENT_QUOTAS = 49


class ManagedKafka(KafkaCluster):
    """`url` has all rights. `token_url` takes the tokens of `token_for`, and has only its ACLs.

    No topic may set `min.insync.replicas`, `unclean.leader.election.enable` or `compression.type`.
    One whose name starts with "expiring" may not set `retention.ms` either.
    """

    def __init__(self) -> None:
        super().__init__()
        [broker] = self.brokers
        broker.ports["SASL_PLAINTEXT"] = self._port("SASL_PLAINTEXT-0")
        broker.plugins = [str(self.directory)]
        broker.config = self._topology(broker) | {
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
            "auto.create.topics.enable": "false",
            "create.topic.policy.class.name": "Policy",
            "sasl.enabled.mechanisms": "OAUTHBEARER",
            "listener.name.sasl_plaintext.oauthbearer.sasl.jaas.config": (
                "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
                'unsecuredLoginStringClaim_sub="broker";'
            ),
            # Any limit makes the broker end a login when its token expires.
            "connections.max.reauth.ms": 3_600_000,
            # A quota is then measured over 3 s, not 11.
            "quota.window.num": 3,
        }

    @property
    def token_url(self) -> str:
        return f"kafka://{self.bootstrap_servers('SASL_PLAINTEXT')}?sasl_mechanism=OAUTHBEARER"

    def start(self) -> None:
        source = self.directory / "Policy.java"
        if not source.exists():
            source.write_text(_POLICY)
            # A runtime has the compiler too, only not as a program.
            run([java(), "-cp", kafka_classpath(), "com.sun.tools.javac.Main", source])
        super().start()

    def set_quota(self, user: str, key: str, value: float) -> None:
        """Such as `consumer_byte_rate`. Neither Python client has this request."""
        header = struct.pack(">hhi", _ALTER_CLIENT_QUOTAS, 0, 1) + _text("testbed")
        one = struct.pack(">i", 1)
        entity = one + _text("user") + _text(user)
        change = one + _text(key) + struct.pack(">d?", value, False)
        request = header + one + entity + change + struct.pack(">?", False)
        with socket.create_connection((HOST, self.brokers[0].ports["PLAINTEXT"]), 30) as broker:
            broker.sendall(struct.pack(">i", len(request)) + request)
            *_, code = struct.unpack(">iiiih", broker.recv(18, socket.MSG_WAITALL))
        if code:
            raise SetupError(f"Kafka refused the quota {key} with the code {code}")


def token_for(user: str, seconds: float = 3600) -> str:
    """An unsigned token, which only a broker for tests accepts."""
    parts = ({"alg": "none"}, {"sub": user, "iat": time.time() - 60, "exp": time.time() + seconds})
    encoded = (base64.urlsafe_b64encode(json.dumps(part).encode()).decode() for part in parts)
    return "".join(f"{part.rstrip('=')}." for part in encoded)


def _text(text: str) -> bytes:
    return struct.pack(">h", len(text.encode())) + text.encode()
