"""A private Apache Kafka cluster in KRaft mode."""

import base64
import hashlib
from collections.abc import Mapping
from pathlib import Path

from testbed.jars import kafka_classpath
from testbed.process import Process, run
from testbed.programs import java
from testbed.server import HOST, Server
from testbed.tls import Certificates

_JVM_FLAGS = (
    "-Xms64m",
    "-Xmx768m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-XX:-UsePerfData",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    # This logger says when the broker is ready.
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",
)
# Retention and automatic topic creation keep Kafka's defaults: the adapter must cope with them.
_SMALL_AND_QUICK: dict[str, str | int] = {
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 500,
    "offsets.topic.num.partitions": 2,
    "transaction.state.log.num.partitions": 2,
    "log.index.size.max.bytes": 65536,
    "log.cleaner.dedupe.buffer.size": 4 * 1024 * 1024,
    "broker.heartbeat.interval.ms": 500,
    "broker.session.timeout.ms": 6000,
    "num.network.threads": 2,
    "num.io.threads": 4,
}
_SCRAM = ("SCRAM-SHA-256", "SCRAM-SHA-512")


class Broker(Process):
    """One node, both broker and controller, which a test can stop, kill or freeze by itself."""

    def __init__(self, directory: Path, node_id: int, ports: dict[str, int]) -> None:
        self._stem = directory / f"kafka-{node_id}"
        super().__init__(self._stem)
        self.node_id = node_id
        self.ports = ports
        self.config: dict[str, str | int] = {}
        self.format_flags: list[str] = []
        #: Folders of further classes, such as a policy.
        self.plugins: list[str] = []

    def start(self) -> None:
        """Start and wait until it serves, for which most of the cluster must be running."""
        self.launch()
        self.wait_until(lambda: b"Kafka Server started" in self.log.read_bytes())

    def launch(self) -> None:
        """Start, unless already running, without waiting."""
        if self.pid:
            return
        settings = {**self.config, "node.id": self.node_id, "log.dirs": self._stem}
        file = self._stem.with_suffix(".properties")
        file.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        jvm = [str(java()), *_JVM_FLAGS, "-cp", ":".join([kafka_classpath(), *self.plugins])]
        if not (self._stem / "meta.properties").exists():
            run([*jvm, "kafka.tools.StorageTool", "format", "-c", file, *self.format_flags])
        self.spawn([*jvm, "kafka.Kafka", file])


class KafkaCluster(Server):
    """Kafka with one or three brokers. A broker's node ID is its index in `brokers`.

    `url` is always plain text. `secure` adds SASL_PLAINTEXT, SSL and SASL_SSL listeners: see
    `bootstrap_servers`, `username`, `password` and `ca_file`. They take PLAIN, SCRAM-SHA-256 and
    SCRAM-SHA-512. `config` holds further broker settings.
    """

    username = "sequencer"
    password = "testbed-secret"

    def __init__(
        self,
        brokers: int = 1,
        *,
        secure: bool = False,
        config: Mapping[str, str | int] | None = None,
        directory: Path | None = None,
    ) -> None:
        if brokers not in (1, 3):
            raise ValueError(f"brokers must be 1 or 3, not {brokers}")
        super().__init__(directory)
        self._certificates = Certificates(self.directory) if secure else None
        self.ca_file = self._certificates.ca_file if self._certificates else None
        names = ["CONTROLLER", "PLAINTEXT"]
        if secure:
            names += ["SASL_PLAINTEXT", "SSL", "SASL_SSL"]
        self.brokers = [
            Broker(self.directory, node, {name: self._port(f"{name}-{node}") for name in names})
            for node in range(brokers)
        ]
        self._processes = list(self.brokers)
        for broker in self.brokers:
            broker.config = {**self._topology(broker), **self._security(), **(config or {})}
            broker.format_flags = self._format_flags()

    @property
    def url(self) -> str:
        return f"kafka://{self.bootstrap_servers()}"

    def bootstrap_servers(self, protocol: str = "PLAINTEXT") -> str:
        """`host:port,...` of the listeners for a security protocol, such as "SASL_SSL"."""
        return ",".join(f"{HOST}:{broker.ports[protocol]}" for broker in self.brokers)

    def start(self) -> None:
        # No node gets ready until a majority runs.
        for broker in self.brokers:
            broker.launch()
        for broker in self.brokers:
            broker.start()

    def stop(self) -> None:
        """Shut down and keep the data. A node left without a majority can only be killed."""
        for broker in self.brokers:
            if 2 * sum(bool(other.pid) for other in self.brokers) > len(self.brokers):
                broker.stop()
        self.kill()

    def _topology(self, broker: Broker) -> dict[str, str | int]:
        listeners = ",".join(f"{name}://{HOST}:{port}" for name, port in broker.ports.items())
        voters = (f"{node.node_id}@{HOST}:{node.ports['CONTROLLER']}" for node in self.brokers)
        return {
            **_SMALL_AND_QUICK,
            "process.roles": "broker,controller",
            "controller.quorum.voters": ",".join(voters),
            "controller.listener.names": "CONTROLLER",
            "listeners": listeners,
            "advertised.listeners": listeners,
            "listener.security.protocol.map": ",".join(
                f"{name}:{'PLAINTEXT' if name == 'CONTROLLER' else name}" for name in broker.ports
            ),
            "offsets.topic.replication.factor": len(self.brokers),
            "transaction.state.log.replication.factor": len(self.brokers),
            "transaction.state.log.min.isr": 1,
        }

    def _security(self) -> dict[str, str | int]:
        if not self._certificates:
            return {}
        package = "org.apache.kafka.common.security"
        plain = f'{package}.plain.PlainLoginModule required user_{self.username}="{self.password}";'
        logins = {"PLAIN": plain} | dict.fromkeys(
            _SCRAM, f"{package}.scram.ScramLoginModule required;"
        )
        return {
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": str(self._certificates.server_file),
            "sasl.enabled.mechanisms": ",".join(logins),
            **{
                f"listener.name.{listener}.{mechanism.lower()}.sasl.jaas.config": login
                for listener in ("sasl_plaintext", "sasl_ssl")
                for mechanism, login in logins.items()
            },
        }

    def _format_flags(self) -> list[str]:
        # Derived from the folder, so that it is unique and yet the same after a take-over.
        digest = hashlib.sha256(bytes(self.directory)).digest()[:16]
        flags = [f"--cluster-id={base64.urlsafe_b64encode(digest).decode().rstrip('=')}"]
        if self._certificates:
            login = f"[name={self.username},password={self.password}]"
            flags += [f"--add-scram={mechanism}={login}" for mechanism in _SCRAM]
        return flags
