"""Where a run happens: private servers, and a folder on the same disk."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

from testbed.kafka import KafkaCluster
from testbed.postgres import PostgresServer
from testbed.redis import RedisServer


class Scale(NamedTuple):
    rounds: int = 5
    #: How long each workload runs in each round.
    seconds: float = 2.0
    #: The events of the large log, and the workspaces of the larger run for memory.
    size: int = 1_000_000

    @property
    def small_log(self) -> int:
        return max(1000, self.size // 100)

    @property
    def few_workspaces(self) -> int:
        return self.size // 5


def new_name() -> str:
    return f"bench_{uuid4().hex[:12]}"


@dataclass
class Bench:
    folder: Path
    postgres: str
    kafka: str
    redis: str
    #: With `appendfsync always`.
    durable_redis: str
    scale: Scale

    def new_file(self) -> Path:
        return self.folder / f"{new_name()}.db"

    def urls(self, backend: str) -> tuple[str, str | None]:
        """The log and the store."""
        if backend == "sqlite":
            return f"sqlite:///{self.new_file()}", None
        return (self.kafka, self.redis) if backend == "kafka" else (self.postgres, None)


@contextmanager
def set_up(scale: Scale) -> Iterator[Bench]:
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="sequencer-bench-"))
        durable = RedisServer({"appendonly": "yes", "appendfsync": "always"})
        servers = (PostgresServer(), KafkaCluster(), RedisServer(), durable)
        postgres, kafka, redis, synced = (stack.enter_context(server).url for server in servers)
        yield Bench(Path(folder), postgres, kafka, redis, synced, scale)
