"""Clients of two servers that share one SQLite file. No caller may see any error."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from chaos.audit import Stored
from chaos.load import Load
from chaos.on_sqlite import read_events
from chaos.stage import Fault, Stage, Strike
from testbed.http_server import ServerProcess

_MAX_OUTAGE_SECONDS = 0.5
_ANSWERED = "sequencer_server_commands_total"


class OnServer(Stage):
    name = "server"
    default_numbers = 200_000
    default_faults = 60
    expected_errors = ()
    timeout_seconds = 30.0

    def __init__(self, stack: ExitStack, random: Random) -> None:
        super().__init__(stack, random)
        self._file = Path(stack.enter_context(TemporaryDirectory(prefix="chaos-"))) / "numbers.db"
        self._servers = [
            stack.enter_context(
                ServerProcess(f"sqlite:///{self._file}", partitions=self.partitions)
            )
            for _ in range(2)
        ]
        self.log = ",".join(server.url for server in self._servers)
        self.description = "HTTP clients that know two servers on one SQLite file"
        self.faults = [
            Fault("both servers killed", "their launch; includes their start", self._crash, 2),
            Fault("busy server stopped", "its SIGTERM", self._stop),
        ]

    def read_log(self) -> Iterator[Stored]:
        return read_events(self._file)

    def outputs(self) -> dict[str, str]:
        return {f"server-{n}": server.output for n, server in enumerate(self._servers)}

    @contextmanager
    def _crash(self, load: Load) -> Iterator[Strike]:
        at = load.busy_moment()
        for server in self._servers:
            server.kill()
        time.sleep(self.random.uniform(0, _MAX_OUTAGE_SECONDS))
        launched = time.monotonic()
        for server in self._servers:
            server.spawn()
        yield Strike(at, launched)
        for server in self._servers:
            server.start()

    @contextmanager
    def _stop(self, load: Load) -> Iterator[Strike]:
        before = {server: server.metric(_ANSWERED) for server in self._servers}
        load.busy_moment()
        victim = max(self._servers, key=lambda server: server.metric(_ANSWERED) - before[server])
        at = load.busy_moment()
        victim.stop()
        yield Strike(at, at)
        victim.start()
