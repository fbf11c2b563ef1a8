"""Workers on three Kafka brokers with Redis, driven through `sequencer.Client`."""

import logging
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from random import Random
from typing import Any

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient
from redis import Redis

from chaos.audit import Stored
from chaos.failure import Failure
from chaos.kafka_log import events_that_count, read_topic
from chaos.load import Load
from chaos.stage import Fault, Stage, Strike
from testbed.kafka import KafkaCluster
from testbed.redis import RedisServer
from testbed.worker import WorkerProcess

_NAME = "sequencer"
_PLOG = f"{_NAME}.plog"
_WORKERS = 3
_WORKER_SESSION_SECONDS = 2
_BROKER_SESSION_SECONDS = 3
_MAX_OUTAGE_SECONDS = 1.5
_LOOK_SECONDS = 0.2
_CANARY = "chaos-canary"


class OnKafka(Stage):
    name = "kafka"
    default_numbers = 150_000
    default_faults = 70
    partitions = 6
    clients = 1
    callers_per_client = 96

    def __init__(self, stack: ExitStack, random: Random) -> None:
        super().__init__(stack, random)
        config = {
            "broker.session.timeout.ms": _BROKER_SESSION_SECONDS * 1000,
            # Kafka's default. A killed broker rebuilds its indexes, and exits if one overflows, as
            # the small ones of the tests do under this load.
            "log.index.size.max.bytes": 10 * 1024 * 1024,
        }
        self._kafka = stack.enter_context(KafkaCluster(3, config=config))
        self._redis = RedisServer({"appendonly": "yes"})
        self._redis_data = self._redis.directory / "data"
        self._redis_data.mkdir()
        self._redis.config["dir"] = str(self._redis_data)
        stack.enter_context(self._redis)
        self.log = self._kafka.url
        self._workers = [self._spawn_worker(stack) for _ in range(_WORKERS)]
        for worker in self._workers:
            worker.start()
        self.description = (
            f"{_WORKERS} workers with a session time-out of {_WORKER_SESSION_SECONDS} s, 3 brokers "
            f"with one of {_BROKER_SESSION_SECONDS} s, Redis with its append-only file"
        )
        self.faults = [
            Fault("worker killed", "its death; the others take over", self._kill_worker, 2),
            Fault("worker frozen", "SIGSTOP; the others take over", self._freeze_worker, 2),
            Fault("leading broker killed", "its death; it stays down", self._kill_leader, 1),
            Fault("Redis killed", "the server's launch", self._kill_redis, 2),
            Fault("Redis emptied", "FLUSHALL; the whole log is replayed", self._empty_redis, 1),
            Fault("Redis rolled back", "the server's launch", self._roll_redis_back, 2),
        ]

    def read_log(self) -> Iterator[Stored]:
        for partition in range(self.partitions):
            records = read_topic(self._kafka.bootstrap_servers(), _PLOG, partition)
            yield from events_that_count(partition, records)

    def outputs(self) -> dict[str, str]:
        return {
            f"worker-{number}": f"{worker.output}/ready: {worker.get('/ready')}"
            for number, worker in enumerate(self._workers)
        }

    def _spawn_worker(self, stack: ExitStack) -> WorkerProcess:
        worker = WorkerProcess(
            self.log,
            self._redis.url,
            _NAME,
            session_timeout_seconds=_WORKER_SESSION_SECONDS,
            partitions=self.partitions,
        )
        stack.callback(worker.close)
        worker.spawn()
        return worker

    def _wait_until_shared(self, load: Load, workers: list[WorkerProcess]) -> None:
        """Until these workers have all the partitions between them, in equal parts."""

        def shared() -> bool:
            if not all(worker.running for worker in workers):
                raise Failure("a worker ended by itself")
            share = self.partitions // len(workers)
            return all(w.metric("sequencer_worker_partitions{") == share for w in workers)

        load.wait_for(f"{len(workers)} workers to share the work", shared, every=_LOOK_SECONDS)

    def _settled_moment(self, load: Load) -> float:
        self._wait_until_shared(load, self._workers)
        return load.busy_moment()

    @contextmanager
    def _kill_worker(self, load: Load) -> Iterator[Strike]:
        victim = self.random.choice(self._workers)
        at = self._settled_moment(load)
        victim.kill()
        yield Strike(at, time.monotonic())
        victim.spawn()
        self._wait_until_shared(load, self._workers)

    @contextmanager
    def _freeze_worker(self, load: Load) -> Iterator[Strike]:
        victim = self.random.choice(self._workers)
        at = self._settled_moment(load)
        victim.freeze()
        yield Strike(at, time.monotonic())
        self._wait_until_shared(load, [worker for worker in self._workers if worker is not victim])
        victim.thaw()
        self._wait_until_shared(load, self._workers)

    @contextmanager
    def _kill_leader(self, load: Load) -> Iterator[Strike]:
        partition = self.random.randrange(self.partitions)
        victim = self._kafka.brokers[self._in_sync(load)[_PLOG].partitions[partition].leader]
        at = self._settled_moment(load)
        victim.kill()
        yield Strike(at, time.monotonic())
        victim.start()
        self._in_sync(load)
        self._wait_until_shared(load, self._workers)

    def _in_sync(self, load: Load) -> dict[str, Any]:
        """The topics, once every broker has all of them: only then can one be spared."""
        quiet = logging.Logger("librdkafka", logging.CRITICAL)
        admin = AdminClient({"bootstrap.servers": self._kafka.bootstrap_servers()}, logger=quiet)
        topics: dict[str, Any] = {}

        def complete() -> bool:
            with suppress(KafkaException):
                topics.update(admin.list_topics(timeout=2).topics)
            places = [place for topic in topics.values() for place in topic.partitions.values()]
            return _PLOG in topics and all(len(p.isrs) == len(self._kafka.brokers) for p in places)

        load.wait_for("all replicas to be in sync", complete, every=_LOOK_SECONDS)
        return topics

    @contextmanager
    def _kill_redis(self, load: Load) -> Iterator[Strike]:
        at = self._settled_moment(load)
        self._redis.kill()
        time.sleep(self.random.uniform(0, _MAX_OUTAGE_SECONDS))
        launched = time.monotonic()
        self._redis.start()
        yield Strike(at, launched)

    @contextmanager
    def _empty_redis(self, load: Load) -> Iterator[Strike]:
        with Redis.from_url(self._redis.url) as redis:
            load.wait_for("Redis to hold something", lambda: bool(redis.dbsize()))
            at = self._settled_moment(load)
            redis.flushall()
        yield Strike(at, time.monotonic())

    @contextmanager
    def _roll_redis_back(self, load: Load) -> Iterator[Strike]:
        snapshot = self._redis.directory / "snapshot"
        self._redis.freeze()
        shutil.copytree(self._redis_data, snapshot)
        self._redis.thaw()
        with Redis.from_url(self._redis.url) as redis:
            canary = f"{_CANARY}-{time.monotonic_ns()}"
            redis.set(canary, 1)
            before = _count_changes(redis)
            time.sleep(self.random.uniform(0, _MAX_OUTAGE_SECONDS))
            load.wait_for("a flush after the snapshot", lambda: _count_changes(redis) > before)
        at = self._settled_moment(load)
        self._redis.kill()
        shutil.rmtree(self._redis_data)
        snapshot.rename(self._redis_data)
        launched = time.monotonic()
        self._redis.start()
        with Redis.from_url(self._redis.url) as redis:
            if redis.exists(canary):
                raise Failure("Redis still has what was written after its snapshot")
        yield Strike(at, launched)


def _count_changes(redis: Redis) -> int:
    persistence: Any = redis.info("persistence")
    return int(persistence["rdb_changes_since_last_save"])
