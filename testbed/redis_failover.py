"""Redis that outlives a server: a cluster, and a primary with a replica and a sentinel."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import Any

from redis import BusyLoadingError, Redis
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from testbed.errors import SetupError
from testbed.process import START_TIMEOUT_SECONDS, Process
from testbed.programs import REDIS
from testbed.redis import RedisServer
from testbed.server import HOST, Server

_DOWN_AFTER_MS = 1000
# A cluster lists a replica only once something has reached it, which a ping does.
_QUICK_SYNC: dict[str, str | int] = {"repl-diskless-sync-delay": 0, "repl-ping-replica-period": 1}


def tell(server: RedisServer, *command: str | int | bytes) -> Any:
    """Run one command on a server of ours, and return the reply as it came."""
    with Redis.from_url(server.url, protocol=2) as client:
        client.response_callbacks.clear()
        return client.execute_command(*command)


def _wait_until(what: str, condition: Callable[[], bool]) -> None:
    give_up = time.monotonic() + START_TIMEOUT_SECONDS
    while time.monotonic() < give_up:
        with suppress(BusyLoadingError):  # A replica that takes in its primary's data.
            if condition():
                return
        time.sleep(0.05)
    raise SetupError(f"waited in vain for {what}")


def is_primary(server: RedisServer) -> bool:
    return b"role:master" in tell(server, "INFO", "replication")


def _wait_until_copied(replica: RedisServer) -> None:
    _wait_until(
        "a replica to follow",
        lambda: b"master_link_status:up" in tell(replica, "INFO", "replication"),
    )


@contextmanager
def _losing_writes(primary: RedisServer, replica: RedisServer) -> Iterator[None]:
    _wait_until_copied(replica)
    replica.freeze()
    try:
        tell(primary, "CLIENT", "KILL", "TYPE", "replica")
        yield
        primary.kill()
    finally:
        replica.thaw()


class _Group(Server):
    def __init__(self) -> None:
        super().__init__(None)
        self.nodes: list[RedisServer] = []

    def _add(self, config: Mapping[str, str | int]) -> RedisServer:
        directory = self.directory / f"node-{len(self.nodes)}"
        directory.mkdir()
        self.nodes.append(node := RedisServer({**_QUICK_SYNC, **config}, directory=directory))
        self._processes.append(node.process)
        return node


class RedisCluster(_Group):
    """Three shards, each a primary and a replica. The URL names only the first node."""

    _SHARDS = 3

    def __init__(self) -> None:
        super().__init__()
        for number in range(2 * self._SHARDS):
            self._add(
                {
                    "cluster-enabled": "yes",
                    "cluster-port": self._port(f"bus-{number}"),
                    "cluster-node-timeout": _DOWN_AFTER_MS,
                    "cluster-replica-validity-factor": 0,
                    "cluster-allow-replica-migration": "no",
                }
            )
        self._ids: dict[RedisServer, bytes] = {}

    @property
    def url(self) -> str:
        return self.nodes[0].url

    def start(self) -> None:
        for node in self.nodes:
            node.start()
        if not self._ids:
            self._ids = {node: tell(node, "CLUSTER", "MYID") for node in self.nodes}
            self._form()
        _wait_until("the cluster to agree", self._is_whole)
        for node in self.nodes:
            if not is_primary(node):
                _wait_until_copied(node)

    def shard_of(self, key: str) -> list[RedisServer]:
        """The primary that has a key, and then its replica."""
        slot = key_slot(key.encode())
        ranges = tell(next(node for node in self.nodes if node.running), "CLUSTER", "SLOTS")
        [servers] = [servers for first, last, *servers in ranges if first <= slot <= last]
        return [node for server in servers for node in self.nodes if node.port == server[1]]

    @contextmanager
    def failover(self, key: str) -> Iterator[None]:
        """Kill the key's primary after the block. Its replica misses what the block wrote."""
        self.start()
        with _losing_writes(*self.shard_of(key)):
            yield

    @contextmanager
    def moving(self, key: str) -> Iterator[Callable[[], bool]]:
        """Move the key's slot to another shard, as `redis-cli --cluster reshard` does.

        The block gets a function that moves one key, and returns False if none was left.
        """
        slot, source = key_slot(key.encode()), self.shard_of(key)[0]
        target, *others = [node for node in self.nodes if node is not source and is_primary(node)]

        def move_one() -> bool:
            keys = tell(source, "CLUSTER", "GETKEYSINSLOT", slot, 1)
            if keys:
                tell(source, "MIGRATE", HOST, target.port, keys[0], 0, 60_000)
            return bool(keys)

        tell(target, "CLUSTER", "SETSLOT", slot, "IMPORTING", self._ids[source])
        tell(source, "CLUSTER", "SETSLOT", slot, "MIGRATING", self._ids[target])
        try:
            yield move_one
        finally:
            while move_one():
                pass
            for node in (target, source, *others):
                tell(node, "CLUSTER", "SETSLOT", slot, "NODE", self._ids[target])

    def _form(self) -> None:
        primaries, replicas = self.nodes[: self._SHARDS], self.nodes[self._SHARDS :]
        starts = [REDIS_CLUSTER_HASH_SLOTS * n // self._SHARDS for n in range(self._SHARDS + 1)]
        for node, (first, end) in zip(primaries, pairwise(starts), strict=True):
            tell(node, "CLUSTER", "ADDSLOTSRANGE", first, end - 1)
        for number, node in enumerate(self.nodes):
            tell(node, "CLUSTER", "SET-CONFIG-EPOCH", number + 1)
        for number, node in enumerate(self.nodes):
            for other in self.nodes[:number]:
                tell(node, "CLUSTER", "MEET", HOST, other.port, other.config["cluster-port"])
        _wait_until(
            "the nodes to meet",
            lambda: all(
                self._ids[primary] in tell(replica, "CLUSTER", "NODES")
                for primary, replica in zip(primaries, replicas, strict=True)
            ),
        )
        for primary, replica in zip(primaries, replicas, strict=True):
            tell(replica, "CLUSTER", "REPLICATE", self._ids[primary])

    def _is_whole(self) -> bool:
        maps = [sorted(tell(node, "CLUSTER", "SLOTS")) for node in self.nodes]
        return (
            all(each == maps[0] for each in maps)
            and all(len(servers) == 2 for _, _, *servers in maps[0])
            and all(b"cluster_state:ok" in tell(node, "CLUSTER", "INFO") for node in self.nodes)
        )


class RedisWithSentinel(_Group):
    """A primary, its replica and one sentinel, with a password each for servers and sentinel."""

    def __init__(self) -> None:
        super().__init__()
        login = {"requirepass": "of-redis", "masterauth": "of-redis"}
        self.primary = self._add(login)
        self.replica = self._add(login)
        self.port = self._port("sentinel")
        self._sentinel = Process(self.directory / "sentinel")
        self._processes.append(self._sentinel)

    @property
    def url(self) -> str:
        return f"redis+sentinel://:of-redis@{HOST}:{self.port}/main?sentinel_password=of-sentinel"

    def start(self) -> None:
        self.primary.start()
        self.replica.start()
        tell(self.replica, "REPLICAOF", HOST, self.primary.port)
        _wait_until_copied(self.replica)
        if not self._sentinel.pid:
            config = self.directory / "sentinel.conf"
            config.write_text(
                f"bind {HOST}\nport {self.port}\nrequirepass of-sentinel\n"
                f"sentinel monitor main {HOST} {self.primary.port} 1\n"
                "sentinel auth-pass main of-redis\n"
                f"sentinel down-after-milliseconds main {_DOWN_AFTER_MS}\n"
                f"sentinel failover-timeout main {3 * _DOWN_AFTER_MS}\n"
            )
            self._sentinel.spawn([REDIS.path(), config, "--sentinel"])
            self._sentinel.wait_until(lambda: b"+slave" in self._sentinel.log.read_bytes())

    @contextmanager
    def failover(self) -> Iterator[None]:
        """Kill the primary after the block. The replica misses what the block wrote."""
        with _losing_writes(self.primary, self.replica):
            yield
        self.primary, self.replica = self.replica, self.primary

    def watch(self, server: RedisServer) -> None:
        """Make the sentinel name another server as the primary, without a word to the former."""
        with Redis(HOST, self.port, password="of-sentinel") as sentinel:
            sentinel.sentinel_remove("main")
            sentinel.sentinel_monitor("main", HOST, server.port, 1)
