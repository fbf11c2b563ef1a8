"""A private PostgreSQL."""

import os
import pwd
import shutil
import signal
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

from testbed.process import Process, run
from testbed.programs import INITDB
from testbed.server import HOST, Server


class PostgresServer(Server):
    """PostgreSQL with its default durability. `url` logs in as the superuser, by password.

    `config` holds postgresql.conf settings and is read at each start.
    """

    def __init__(
        self,
        config: Mapping[str, str | int] | None = None,
        *,
        password: str = "testbed-secret",
        directory: Path | None = None,
    ) -> None:
        super().__init__(directory)
        self.port = self._port("postgres")
        self.password = password
        self.config: dict[str, str | int] = {
            "listen_addresses": HOST,
            "port": self.port,
            "unix_socket_directories": "",
            "max_connections": 300,
            # Kept in the data folder, so that a crash leaves none behind in /dev/shm.
            "dynamic_shared_memory_type": "mmap",
            **(config or {}),
        }
        self._data = self.directory / "data"
        # SIGTERM would wait for every client to leave.
        self._process = Process(self.directory / "postgres", signal.SIGINT)
        self._processes = [self._process]

    @property
    def url(self) -> str:
        return f"postgresql://postgres:{quote(self.password, safe='')}@{HOST}:{self.port}/postgres"

    def start(self) -> None:
        if not self.running:
            programs = INITDB.path().resolve().parent
            if not (self._data / "PG_VERSION").exists():
                self._initialise(programs / "initdb")
            # PostgreSQL would take a dead server that nobody has reaped yet for a live one.
            (self._data / "postmaster.pid").unlink(missing_ok=True)
            flags = [f"--{key}={value}" for key, value in self.config.items()]
            self._process.spawn([programs / "postgres", "-D", self._data, *flags], **_identity())
        self._process.wait_until(
            lambda: b"is ready to accept connections" in self._process.log.read_bytes()
        )

    def close(self) -> None:
        # Only a clean shutdown gives back the System V shared memory segment.
        self.stop()
        super().close()

    def _initialise(self, initdb: Path) -> None:
        identity = _identity()
        password_file = self.directory / "password"
        password_file.write_text(self.password)
        self._data.mkdir(mode=0o700, exist_ok=True)
        if identity:
            self.directory.chmod(0o711)
            for path in (self._data, password_file):
                shutil.chown(path, identity["user"], identity["group"])
        flags = "--username=postgres --auth=scram-sha-256 --encoding=UTF8 --locale=C --no-sync"
        command: list[str | Path] = [initdb, "-D", self._data, f"--pwfile={password_file}"]
        run([*command, *flags.split()], cwd=self.directory, **identity)


def _identity() -> dict[str, Any]:
    """Options for `subprocess` that leave root, as whom PostgreSQL refuses to run."""
    if os.geteuid() != 0:
        return {}
    try:
        user = pwd.getpwnam("postgres")
    except KeyError:
        user = pwd.getpwnam("nobody")
    return {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
