"""Embedded writers whose log is in PostgreSQL and whose store is a Redis cluster."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from random import Random

from chaos.audit import Stored
from chaos.failure import Failure
from chaos.load import Load
from chaos.on_postgres import read_events
from chaos.stage import Fault, Stage, Strike
from testbed.postgres import PostgresServer
from testbed.redis import RedisServer
from testbed.redis_failover import RedisCluster, is_primary, tell

_MAX_MOVE_SECONDS = 0.3


class OnRedis(Stage):
    name = "redis"
    default_numbers = 50_000
    default_faults = 50
    clients = 2
    callers_per_client = 50

    def __init__(self, stack: ExitStack, random: Random) -> None:
        super().__init__(stack, random)
        self._cluster = stack.enter_context(RedisCluster())
        self.log = stack.enter_context(PostgresServer()).url
        self.store = "redis://" + ",".join(node.url.split("/")[2] for node in self._cluster.nodes)
        self.description = "embedded writers, PostgreSQL, a Redis cluster of 3 shards with replicas"
        self.faults = [
            Fault("Redis failover", "the promotion of a replica that lags", self._fail, 2),
            Fault("slot moved", "the end of the move", self._move_slot),
            Fault("shard emptied", "FLUSHALL; its partitions are replayed", self._empty_shard),
        ]

    def read_log(self) -> Iterator[Stored]:
        return read_events(self.log)

    def _victim(self, load: Load) -> str:
        """The key of a partition's state, once it holds something."""
        key = f"sequencer:{{sequencer:{self.random.randrange(self.partitions)}}}:state"
        primary = self._cluster.shard_of(key)[0]
        load.wait_for("Redis to hold something", lambda: _flushed(primary, key) > 0)
        return key

    @contextmanager
    def _fail(self, load: Load) -> Iterator[Strike]:
        key = self._victim(load)
        primary, replica = self._cluster.shard_of(key)
        with self._cluster.failover(key):
            copied = _flushed(primary, key)
            load.wait_for("a flush that the replica lacks", lambda: _flushed(primary, key) > copied)
            lost = _flushed(primary, key)
            at = load.busy_moment()
        load.wait_for("the replica to take over", lambda: is_primary(replica))
        yield Strike(at, time.monotonic())
        self._cluster.start()
        load.wait_for("the lost flushes to be made again", lambda: _flushed(replica, key) > lost)

    @contextmanager
    def _move_slot(self, load: Load) -> Iterator[Strike]:
        key = self._victim(load)
        source = self._cluster.shard_of(key)[0]
        at = load.busy_moment()
        with self._cluster.moving(key) as move_one:
            while move_one():
                time.sleep(self.random.uniform(0, _MAX_MOVE_SECONDS))
        if tell(source, "KEYS", key):
            raise Failure("the partition is still on its old shard")
        yield Strike(at, time.monotonic())
        self._cluster.start()

    @contextmanager
    def _empty_shard(self, load: Load) -> Iterator[Strike]:
        key = self._victim(load)
        primary = self._cluster.shard_of(key)[0]
        at = load.busy_moment()
        lost = _flushed(primary, key)
        tell(primary, "FLUSHALL")
        yield Strike(at, time.monotonic())
        load.wait_for("the shard to fill again", lambda: _flushed(primary, key) > lost)


def _flushed(primary: RedisServer, key: str) -> int:
    """The offset of the partition's checkpoint."""
    mark = tell(primary, "HGET", key, b"\xffmark")
    return int(mark.split()[2]) if mark else 0
