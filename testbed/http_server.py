"""A `sequencer serve` process."""

import sys

from testbed.server import HOST
from testbed.worker import SequencerProcess


class ServerProcess(SequencerProcess):
    """`ServerProcess("sqlite:///...", app="examples.worker_app:app", token=...)`.

    `settings` are those of `connect`. `start` returns once the server is ready.
    """

    def __init__(self, log: str, *, app: str | None = None, **settings: object) -> None:
        super().__init__("server", {"log": log, **settings})
        self._command = [
            *(sys.executable, "-m", "sequencer", "serve", *filter(None, [app])),
            *("--listen", f"{HOST}:{self.port}"),
        ]
