"""A private PgBouncer."""

import signal
from collections.abc import Mapping

from testbed.postgres import PostgresServer, unprivileged
from testbed.process import Process
from testbed.programs import Program
from testbed.server import HOST, Server

PGBOUNCER = Program(
    "pgbouncer",
    "PgBouncer",
    "pgbouncer",
    "pgbouncer",
    "pgbouncer",
    service="pgbouncer",
    folders=("/usr/sbin",),
)


class PgBouncer(Server):
    """Pools by transaction for every database of `server`, and resets no session in between.

    `server`, and the pgbouncer.ini settings in `config`, are read at each start.
    """

    def __init__(
        self, server: PostgresServer, config: Mapping[str, str | int] | None = None
    ) -> None:
        super().__init__(None)
        self.server = server
        self.port = self._port("pgbouncer")
        self.config: dict[str, str | int] = {
            "listen_addr": HOST,
            "listen_port": self.port,
            "unix_socket_dir": "",
            "pool_mode": "transaction",
            "auth_type": "scram-sha-256",
            "auth_file": str(self.directory / "users"),
            # Each transaction gets another session, so that a client that relies on one fails.
            "server_round_robin": 1,
            "server_login_retry": 0,
            **(config or {}),
        }
        self._process = Process(self.directory / "pgbouncer", signal.SIGQUIT)
        self._processes = [self._process]

    @property
    def url(self) -> str:
        return self.server.url.replace(f":{self.server.port}/", f":{self.port}/")

    def start(self) -> None:
        if not self.running:
            self.directory.chmod(0o711)
            users, ini = self.directory / "users", self.directory / "pgbouncer.ini"
            users.write_text(f'"postgres" "{self.server.password}"\n')
            lines = ["[databases]", f"* = host={HOST} port={self.server.port}", "[pgbouncer]"]
            lines += [f"{key} = {value}" for key, value in self.config.items()]
            ini.write_text("\n".join(lines) + "\n")
            for path in (users, ini):
                path.chmod(0o644)
            self._process.spawn([PGBOUNCER.path(), ini], **unprivileged())
        self._process.wait_until(lambda: b"process up" in self._process.log.read_bytes())
