"""A private MariaDB, as an application's database."""

import shutil

from testbed.postgres import unprivileged
from testbed.process import Process
from testbed.programs import Program
from testbed.server import HOST, Server

MARIADB = Program(
    "mariadbd",
    "the MariaDB server",
    "mariadb-server-core",
    "mariadb-server",
    "mariadb",
    folders=("/usr/sbin", "/usr/libexec"),
)


class MariaDbServer(Server):
    """MariaDB with one database, `testbed`. It has no accounts, and so needs no installer."""

    def __init__(self) -> None:
        super().__init__(None)
        self.port = self._port("mariadb")
        self._process = Process(self.directory / "mariadb")
        self._processes = [self._process]

    @property
    def url(self) -> str:
        return f"mysql://testbed@{HOST}:{self.port}/testbed"

    def start(self) -> None:
        if not self.running:
            data, identity = self.directory / "data", unprivileged()
            (data / "testbed").mkdir(parents=True, exist_ok=True)
            if identity:
                self.directory.chmod(0o711)
                for path in (data, data / "testbed"):
                    shutil.chown(path, identity["user"], identity["group"])
            flags = [
                "--no-defaults",
                f"--datadir={data}",
                f"--socket={data}/socket",
                f"--secure-file-priv={data}",
                f"--bind-address={HOST}",
                f"--port={self.port}",
                "--skip-grant-tables",
                "--character-set-server=utf8mb4",
                "--innodb-log-file-size=8M",
            ]
            self._process.spawn([MARIADB.path(), *flags], **identity)
        self._process.wait_until(lambda: b"ready for connections" in self._process.log.read_bytes())
