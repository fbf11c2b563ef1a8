"""The client processes of a stage, and all that they have reported."""

import os
import sys
import time
from collections.abc import Callable, Collection
from pathlib import Path
from threading import Thread

import msgspec

from chaos.failure import Failure, wait_for
from chaos.journal import Line, Orders
from testbed.process import Process
from testbed.worker import environment

_decode = msgspec.json.Decoder(Line).decode


class ClientProcess(Process):
    """A thread empties its pipe, so that it goes on calling while the run waits for a server."""

    def __init__(self, directory: Path, orders: Orders, module: str) -> None:
        super().__init__(directory / f"client-{orders.client}")
        self.lines: list[Line] = []
        self._orders = orders
        self._module = module
        self._reader: Thread | None = None

    @property
    def died(self) -> bool:
        return self._reader is not None and not self._reader.is_alive()

    def start(self) -> None:
        reading, writing = os.pipe()
        orders = msgspec.json.encode(self._orders).decode()
        command = [sys.executable, "-m", self._module, str(writing), orders]
        try:
            self.spawn(command, pass_fds=[writing], env=environment({}))
        finally:
            os.close(writing)
        self._orders.successor = True
        self._reader = Thread(target=self._read, args=[reading], daemon=True)
        self._reader.start()

    def kill(self) -> None:
        super().kill()
        if self._reader:
            self._reader.join()
            self._reader = None

    def _read(self, descriptor: int) -> None:
        with open(descriptor, "rb", buffering=0) as pipe:
            rest = b""
            while data := pipe.read(1 << 20):
                *texts, rest = (rest + data).split(b"\n")
                for line in map(_decode, texts):
                    self.lines.append(line)
                    if line.outcome in ("acknowledged", "refused", "unknown"):
                        self._orders.serials[line.caller] = line.serial + 1
                time.sleep(0.005)  # Waking for each line would cost more than the call did.


class Load:
    def __init__(
        self,
        clients: list[ClientProcess],
        partitions: int,
        expected_errors: Collection[str],
        patience_seconds: float,
    ) -> None:
        self.clients = clients
        #: Those of one client are in their order.
        self.lines: list[Line] = []
        self.acknowledged = 0
        self._partitions = partitions
        self._expected_errors = expected_errors
        self._patience_seconds = patience_seconds
        self._taken = [0] * len(clients)
        self._collections = [(0.0, 0)]

    def collect(self) -> None:
        """Take in the new lines. Fails if a client has met what it should not."""
        for number, client in enumerate(self.clients):
            new = client.lines[self._taken[number] :]
            self._taken[number] += len(new)
            self.lines += new
            for line in new:
                self.acknowledged += line.outcome == "acknowledged"
                if line.error and line.error not in self._expected_errors:
                    raise Failure(f"call {line.call} got {line.error}: {line.message}")
            if client.died:
                raise Failure(f"client {number} ended by itself")
        self._collections.append((time.monotonic(), len(self.lines)))

    def count_before(self, moment: float) -> int:
        """How many lines had been collected by then. All that ended later come after them."""
        return next(count for at, count in reversed(self._collections) if at <= moment)

    def wait_for(self, what: str, done: Callable[[], bool], *, every: float = 0.02) -> None:
        def check() -> bool:
            self.collect()
            return done()

        wait_for(what, check, self._patience_seconds, every=every)

    def wait_for_line(self, what: str, wanted: Callable[[Line], bool], since: float) -> None:
        """Show `wanted` each line of a call that began after `since`, until it says yes."""
        seen = self.count_before(since)

        def found() -> bool:
            nonlocal seen
            new, seen = self.lines[seen:], len(self.lines)
            return any(line.began > since and wanted(line) for line in new)

        self.wait_for(what, found)

    def wait_until_served(self, since: float) -> float:
        """When each client had, in each partition, a number for a call begun after `since`."""
        served: dict[tuple[int, int], float] = {}

        def completes(line: Line) -> bool:
            if line.outcome == "acknowledged":
                served.setdefault((line.client, line.caller % self._partitions), line.ended)
            return len(served) == len(self.clients) * self._partitions

        self.wait_for_line("work to resume", completes, since)
        return max(served.values())

    def busy_moment(self) -> float:
        """Return the time as soon as every client is being served in every partition."""
        self.wait_until_served(time.monotonic())
        return time.monotonic()
