"""Embedded writers on PostgreSQL and Redis, while the log is archived and trimmed."""

import gzip
import json
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

import psycopg

from chaos.audit import Stored
from chaos.failure import Failure
from chaos.load import Load
from chaos.on_postgres import read_events
from chaos.stage import Fault, Stage, Strike
from testbed.postgres import PostgresServer
from testbed.process import Process
from testbed.redis import RedisServer
from testbed.redis_failover import tell
from testbed.worker import environment

_STARTS = "SELECT min(plog_offset) FROM sequencer.plog GROUP BY partition ORDER BY partition"
_MAX_LIFE_SECONDS = 0.2


class OnArchive(Stage):
    name = "archive"
    default_numbers = 50_000
    default_faults = 24
    clients = 2
    callers_per_client = 30

    def __init__(self, stack: ExitStack, random: Random) -> None:
        super().__init__(stack, random)
        directory = Path(stack.enter_context(TemporaryDirectory(prefix="chaos-")))
        self._folder = directory / "archive"
        self._redis = stack.enter_context(RedisServer())
        self.log = stack.enter_context(PostgresServer()).url
        self.store, self.archive = self._redis.url, self._folder.as_uri()
        self._runs = [Process(directory / f"archiver-{number}") for number in range(2)]
        for run in self._runs:
            stack.callback(run.kill)
        self.description = "embedded writers, PostgreSQL that is trimmed into a folder, Redis"
        self.faults = [
            Fault("trimmed and Redis emptied", "FLUSHALL; a snapshot is loaded", self._empty, 2),
            Fault("archiver killed", "its death", self._kill_archiver),
        ]

    def read_log(self) -> Iterator[Stored]:
        """The archive's events, and then those of the log's that follow."""
        ends = [0] * self.partitions
        for file in sorted(self._folder.glob("sequencer/*/events/**/*.gz")):
            first_line, *lines = gzip.decompress(file.read_bytes()).splitlines()
            header = json.loads(first_line)
            for offset, data in enumerate(lines, header["first"]):
                yield Stored(header["partition"], offset, data)
            ends[header["partition"]] = header["last"]
        yield from (each for each in read_events(self.log) if each.offset > ends[each.partition])

    def outputs(self) -> dict[str, str]:
        return {run.log.stem: run.log.read_text() for run in self._runs if run.log.exists()}

    @contextmanager
    def _empty(self, load: Load) -> Iterator[Strike]:
        """Two runs trim at once, as far as they can. Then only the archive has the first events."""
        before = self._starts()
        for run in self._runs:
            self._start(run)
        load.wait_for("both runs to end", lambda: not any(run.pid for run in self._runs))
        if any(run.log.read_text().count("the log starts at") != len(before) for run in self._runs):
            raise Failure("an archive run has failed")
        if not all(new > old for new, old in zip(self._starts(), before, strict=True)):
            raise Failure("a partition was not trimmed")
        at = load.busy_moment()
        tell(self._redis, "FLUSHALL")
        yield Strike(at, time.monotonic())

    @contextmanager
    def _kill_archiver(self, load: Load) -> Iterator[Strike]:
        run, segments = self._runs[0], self._segments()
        self._start(run)
        load.wait_for("a new segment", lambda: self._segments() > segments, every=0.005)
        time.sleep(self.random.uniform(0, _MAX_LIFE_SECONDS))
        run.freeze()
        if not run.pid:  # The run was quicker, so the next one is killed at its first segment.
            segments = self._segments()
            self._start(run)
            load.wait_for("a new segment", lambda: self._segments() > segments, every=0.005)
            run.freeze()
        if not run.pid:
            raise Failure("the run had ended before it could be killed")
        run.kill()
        at = load.busy_moment()
        yield Strike(at, at)

    def _start(self, run: Process) -> None:
        command = ["archive", "--trim", "--keep-days", "0", "--snapshot"]
        urls = ["--log", self.log, "--store", self._redis.url]
        variables = environment({}) | {"SEQUENCER_ARCHIVE": self._folder.as_uri()}
        run.spawn([sys.executable, "-m", "sequencer", *command, *urls], env=variables)

    def _segments(self) -> int:
        return len(list(self._folder.glob("sequencer/*/events/**/*.gz")))

    def _starts(self) -> list[int]:
        with psycopg.connect(self.log) as connection:
            return [start for (start,) in connection.execute(_STARTS)]
