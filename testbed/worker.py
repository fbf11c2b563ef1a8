"""A `sequencer worker` process."""

import os
import sys
from collections.abc import Mapping
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from testbed.process import Process
from testbed.server import HOST, Server

_CHECKOUT = Path(__file__).parents[1]


class SequencerProcess(Server):
    """A long-running `sequencer` command that serves /ready and /metrics on `port`."""

    def __init__(self, role: str, settings: Mapping[str, object]) -> None:
        super().__init__(None)
        self.port = self._port("http")
        self._command: list[str] = []
        self._environment = environment(settings)
        self._process = Process(self.directory / role)
        self._processes = [self._process]

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.port}"

    @property
    def pid(self) -> int | None:
        return self._process.pid

    @property
    def output(self) -> str:
        """What it has logged since its last start."""
        return self._process.log.read_text(errors="replace")

    @property
    def ready(self) -> bool:
        return self.get("/ready")[0] == 200

    def spawn(self) -> None:
        if not self.running:
            self._process.spawn(self._command, env=self._environment)

    def start(self) -> None:
        self.spawn()
        # Remembered, because a rebalance can end the readiness between two looks.
        seen: list[bool] = []

        def has_been_ready() -> bool:
            if not seen and self.ready:
                seen.append(True)
            return bool(seen)

        self._process.wait_until(has_been_ready)

    def get(self, path: str) -> tuple[int | None, str]:
        """The status and the text of a page. The status is None if nothing answers."""
        connection = HTTPConnection(HOST, self.port, timeout=5)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()
        except (OSError, HTTPException):
            return None, ""
        finally:
            connection.close()

    def metric(self, name: str) -> float:
        """The sum of the samples whose lines start with `name`."""
        lines = self.get("/metrics")[1].splitlines()
        return sum(float(line.rpartition(" ")[2]) for line in lines if line.startswith(name))


class WorkerProcess(SequencerProcess):
    """`WorkerProcess(kafka_url, redis_url, "shop", app="examples.worker_app:app", partitions=6)`.

    `settings` are those of `connect`. `start` returns once the worker is ready; to start several
    at once, `spawn` each of them first.
    """

    def __init__(
        self,
        log: str,
        store: str,
        name: str,
        *,
        app: str | None = None,
        session_timeout_seconds: int = 6,
        **settings: object,
    ) -> None:
        super().__init__("worker", {"log": log, "store": store, "name": name, **settings})
        self._command = [
            *(sys.executable, "-m", "sequencer", "worker", *filter(None, [app])),
            *("--metrics-port", str(self.port)),
            *("--session-timeout-seconds", str(session_timeout_seconds)),
        ]


def environment(settings: Mapping[str, object]) -> dict[str, str]:
    """For a process that runs this checkout with these settings and no others."""
    inherited = {key: v for key, v in os.environ.items() if not key.startswith("SEQUENCER_")}
    path = os.pathsep.join(filter(None, [str(_CHECKOUT), os.environ.get("PYTHONPATH")]))
    own = {f"SEQUENCER_{key.upper()}": str(value) for key, value in settings.items()}
    return inherited | own | {"PYTHONPATH": path}
