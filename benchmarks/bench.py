"""Where a run happens: private servers, and a folder on the same disk."""

import multiprocessing.util
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

from testbed.kafka import KafkaCluster
from testbed.postgres import PostgresServer
from testbed.redis import RedisServer


class Scale(NamedTuple):
    rounds: int = 3
    #: How long each workload runs in each round.
    seconds: float = 2.0
    #: The events of the large log, and the workspaces of the larger run for memory.
    size: int = 1_000_000

    @property
    def small_log(self) -> int:
        return max(1000, self.size // 100)

    @property
    def import_rows(self) -> int:
        return self.size // 10

    @property
    def few_workspaces(self) -> int:
        return self.size // 5


def new_name() -> str:
    return f"bench_{uuid4().hex[:12]}"


@dataclass
class Bench:
    """Each server starts when its URL is first asked for."""

    folder: Path
    scale: Scale
    servers: ExitStack

    @cached_property
    def postgres(self) -> str:
        return self.servers.enter_context(PostgresServer()).url

    @cached_property
    def kafka(self) -> str:
        return self.servers.enter_context(KafkaCluster()).url

    @cached_property
    def redis(self) -> str:
        return self.servers.enter_context(RedisServer()).url

    @cached_property
    def durable_redis(self) -> str:
        server = RedisServer({"appendonly": "yes", "appendfsync": "always"})
        return self.servers.enter_context(server).url

    def new_file(self) -> Path:
        return self.folder / f"{new_name()}.db"

    def urls(self, backend: str) -> tuple[str, str | None]:
        """The log and the store."""
        if backend == "sqlite":
            return f"sqlite:///{self.new_file()}", None
        return (self.kafka, self.redis) if backend == "kafka" else (self.postgres, None)


@contextmanager
def set_up(scale: Scale) -> Iterator[Bench]:
    # The socket of the fork server goes into this folder. It must not be made later, inside the
    # short-lived temporary folder of a row with the shared writer.
    multiprocessing.util.get_temp_dir()
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="sequencer-bench-"))
        yield Bench(Path(folder), scale, stack)
