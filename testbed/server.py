"""What every test server has: a folder, ports that survive a restart, and ways to fail."""

import atexit
import secrets
import shutil
import socket
import tempfile
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Self

from testbed.errors import SetupError
from testbed.process import Process

HOST = "127.0.0.1"
# Below the kernel's range for outgoing connections, which could take a stopped server's port.
_PORTS = range(15000, 32000)
_taken: set[int] = set()


def new_directory() -> Path:
    """A fresh folder outside the checkout, which PostgreSQL's user may be unable to read."""
    default = Path(tempfile.gettempdir())
    open_to_all = all(folder.stat().st_mode & 0o001 for folder in (default, *default.parents))
    return Path(tempfile.mkdtemp(prefix="testbed-", dir=default if open_to_all else "/tmp"))


class Server(ABC):
    """A server on loopback. `with` starts it, and afterwards stops it and deletes its data.

    All its state is in `directory`. Passing one takes over the server that lives there, and
    lets it outlive this process.
    """

    def __init__(self, directory: Path | None) -> None:
        self.directory = directory or new_directory()
        self._processes: list[Process] = []
        if directory is None:
            atexit.register(self.close)

    @property
    @abstractmethod
    def url(self) -> str:
        """The URL as `connect` takes it, the same after every restart."""

    @abstractmethod
    def start(self) -> None:
        """Start whatever is not running, on the same ports and data, and wait until it serves."""

    @property
    def running(self) -> bool:
        """Whether every process of the server is alive."""
        return all(process.pid for process in self._processes)

    def stop(self) -> None:
        """Shut down cleanly and keep the data."""
        for process in self._processes:
            process.stop()

    def kill(self) -> None:
        """Crash, by SIGKILL, and keep the data."""
        for process in self._processes:
            process.kill()

    def freeze(self) -> None:
        """Stop answering without closing any connection."""
        for process in self._processes:
            process.freeze()

    def thaw(self) -> None:
        """Answer again after `freeze`."""
        for process in self._processes:
            process.thaw()

    def close(self) -> None:
        """End the server and delete its data."""
        self.kill()
        shutil.rmtree(self.directory, ignore_errors=True)
        atexit.unregister(self.close)

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _port(self, name: str) -> int:
        record = self.directory / f"{name}.port"
        if not record.exists():
            record.write_text(str(_free_port()))
        return int(record.read_text())


def _free_port() -> int:
    for _ in range(1000):
        # Not `random`: tests seed it, and parallel workers would then pick the same ports.
        port = secrets.choice(_PORTS)
        with socket.socket() as probe, suppress(OSError):
            probe.bind((HOST, port))
            if port not in _taken:
                _taken.add(port)
                return port
    raise SetupError(f"found no free port on {HOST} from {_PORTS.start} to {_PORTS.stop}")
