"""A private PostgreSQL."""

import os
import pwd
import shutil
import signal
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import psycopg

from testbed.process import Process, run
from testbed.programs import INITDB
from testbed.server import HOST, Server


class PostgresServer(Server):
    """PostgreSQL with its default durability. `url` logs in as the superuser, by password.

    `config` holds postgresql.conf settings and is read at each start. With `standby_of`, the
    server starts as a copy of that one, and follows it until it is promoted.
    """

    def __init__(
        self,
        config: Mapping[str, str | int] | None = None,
        *,
        password: str = "testbed-secret",
        directory: Path | None = None,
        standby_of: "PostgresServer | None" = None,
    ) -> None:
        super().__init__(directory)
        self.port = self._port("postgres")
        self.password: str = standby_of.password if standby_of else password
        self._primary = standby_of
        self.config: dict[str, str | int] = {
            "listen_addresses": HOST,
            "port": self.port,
            "unix_socket_directories": "",
            "max_connections": 300,
            # Kept in the data folder, so that a crash leaves none behind in /dev/shm.
            "dynamic_shared_memory_type": "mmap",
            # A standby finds its primary again soon.
            "wal_retrieve_retry_interval": "100ms",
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
                self._initialise(programs)
            # PostgreSQL would take a dead server that nobody has reaped yet for a live one.
            (self._data / "postmaster.pid").unlink(missing_ok=True)
            flags = [f"--{key}={value}" for key, value in self.config.items()]
            self._process.spawn([programs / "postgres", "-D", self._data, *flags], **unprivileged())
        self._process.wait_until(lambda: b"is ready to accept" in self._process.log.read_bytes())

    def sql(self, statement: str) -> list[tuple[Any, ...]]:
        """Run a statement as the superuser, waiting for no standby, and return its rows."""
        options = "-c synchronous_commit=local"
        with psycopg.connect(self.url, autocommit=True, options=options) as connection:
            cursor = connection.execute(statement.encode())
            return cursor.fetchall() if cursor.description else []

    def wait_for(self, condition: str) -> None:
        """Return once an SQL condition holds."""
        self._process.wait_until(lambda: self.sql(f"SELECT {condition}") == [(True,)])

    def set(self, setting: str, value: str) -> None:
        """Change a setting that is not in `config`, for good and under the open connections."""
        self.sql(f"ALTER SYSTEM SET {setting} = '{value}'")
        self.sql("SELECT pg_reload_conf()")
        self.wait_for(f"current_setting('{setting}') = '{value}'")

    def wait_for_standby(self) -> None:
        """Return once a synchronous standby has caught up."""
        self.wait_for("EXISTS (SELECT FROM pg_stat_replication WHERE sync_state = 'sync')")

    def promote(self) -> None:
        """Turn a standby into a primary. It keeps the settings that `set` gave its source."""
        self.sql("SELECT pg_promote(wait => false)")
        self.wait_for("NOT pg_is_in_recovery()")

    def close(self) -> None:
        # Only a clean shutdown gives back the System V shared memory segment.
        self.stop()
        super().close()

    def _initialise(self, programs: Path) -> None:
        identity = unprivileged()
        password_file = self.directory / "password"
        password_file.write_text(self.password)
        self._data.mkdir(mode=0o700, exist_ok=True)
        if identity:
            self.directory.chmod(0o711)
            for path in (self._data, password_file):
                shutil.chown(path, identity["user"], identity["group"])
        command: list[str | Path]
        if self._primary:
            command = [programs / "pg_basebackup", f"--dbname={self._primary.url}"]
            flags = "--write-recovery-conf --checkpoint=fast --no-manifest"
        else:
            command = [programs / "initdb", f"--pwfile={password_file}"]
            flags = "--username=postgres --auth=scram-sha-256 --encoding=UTF8 --locale=C"
        command += ["-D", self._data, "--no-sync", *flags.split()]
        run(command, cwd=self.directory, **identity)


def unprivileged() -> dict[str, Any]:
    """Options for `subprocess` that leave root, as whom PostgreSQL and PgBouncer refuse to run."""
    if os.geteuid() != 0:
        return {}
    try:
        user = pwd.getpwnam("postgres")
    except KeyError:
        user = pwd.getpwnam("nobody")
    return {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
