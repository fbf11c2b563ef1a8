"""A private Redis."""

from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote

from testbed.process import Process
from testbed.programs import REDIS
from testbed.server import HOST, Server
from testbed.tls import Certificates


class RedisServer(Server):
    """Redis, saving nothing unless told to: `RedisServer({"appendonly": "yes"})`.

    `config` holds redis.conf settings and is read at each start. `SAVE` writes `dump.rdb` in
    `directory`. With `tls` the port speaks only TLS, and clients should trust `ca_file`.
    """

    def __init__(
        self,
        config: Mapping[str, str | int] | None = None,
        *,
        password: str | None = None,
        tls: bool = False,
        directory: Path | None = None,
    ) -> None:
        super().__init__(directory)
        self.port = self._port("redis")
        self.config: dict[str, str | int] = {"bind": HOST, "port": self.port, "save": ""}
        self.ca_file: Path | None = None
        if password:
            self.config["requirepass"] = password
        if tls:
            certificates = Certificates(self.directory)
            self.ca_file = certificates.ca_file
            self.config |= {
                "port": 0,
                "tls-port": self.port,
                "tls-cert-file": str(certificates.server_file),
                "tls-key-file": str(certificates.server_file),
                "tls-auth-clients": "no",
            }
        self.config |= config or {}
        self.process = Process(self.directory / "redis")
        self._processes = [self.process]

    @property
    def url(self) -> str:
        password = quote(str(self.config.get("requirepass", "")), safe="")
        login = f":{password}@" if password else ""
        return f"{'rediss' if self.ca_file else 'redis'}://{login}{HOST}:{self.port}/0"

    def start(self) -> None:
        if not self.running:
            flags = [
                word for key, value in self.config.items() for word in (f"--{key}", str(value))
            ]
            self.process.spawn([REDIS.path(), *flags])
        self.process.wait_until(lambda: b"Ready to accept" in self.process.log.read_bytes())
