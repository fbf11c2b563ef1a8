"""The archive of a large SQLite log: its size, a run's time and memory, and a lost store's return.

Each step runs in a new process, which prints its seconds and its peak memory.
"""

import asyncio
import shutil
import sys
from pathlib import Path
from time import perf_counter
from typing import Any

import sequencer
from benchmarks.bench import Bench, new_name
from benchmarks.load import Sample, require_equal
from benchmarks.memory import _peak_mb

KINDS = ("next", "documents")
#: The events of a run with little new.
FEW = 100
_SERIES = {"invoice": {"format": "INV-{000000}"}}
_WORKSPACES = 1000


class _Site:
    """A log, a store and an archive in one folder."""

    def __init__(self, folder: Path, kind: str) -> None:
        self.folder, self.kind = folder, kind
        self.urls = (f"sqlite:///{folder}/log.db", f"sqlite:///{folder}/store.db")
        self.archive = folder / "archive"

    def connect(self, **settings: Any) -> sequencer.Connecting:
        return sequencer.connect(*self.urls, series=_SERIES, timeout_seconds=3600, **settings)

    async def take(self, seq: sequencer.Connection, event: int) -> None:
        """Make the log's event with this number, counted from 0, and check its result."""
        turn, workspace = divmod(event, _WORKSPACES)
        if self.kind == "next":
            number = await seq.next(workspace, "ticket")
        else:
            ref = ("invoice", event)
            number = (await seq.documents.issue(workspace, "invoice", object_ref=ref)).counter
        require_equal(number, turn + 1)

    async def fill(self, events: range) -> None:
        async with self.connect() as seq:
            for first in range(0, len(events), _WORKSPACES):
                batch = events[first : first + _WORKSPACES]
                await asyncio.gather(*(self.take(seq, event) for event in batch))

    async def step(self, name: str, event: int = 0) -> tuple[float, float]:
        command = (sys.executable, "-m", __name__, name, str(self.folder), self.kind, str(event))
        child = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
        seconds, peak_mb = map(float, (await child.communicate())[0].split())
        return seconds, peak_mb


async def measure(bench: Bench) -> list[Sample]:
    samples = []
    for kind in KINDS:
        site, events = _Site(bench.folder / new_name(), kind), 0
        site.folder.mkdir()
        for size, suffix in ((bench.scale.size // 10, "_small"), (bench.scale.size, "")):
            await site.fill(range(events, size))
            found = await _measure(site, size)
            samples += [(f"archive_{kind}_{name}{suffix}", value) for name, value in found]
            events = size + FEW + 2
        shutil.rmtree(site.folder)
    return samples


async def _measure(site: _Site, events: int) -> list[Sample]:
    shutil.rmtree(site.archive, ignore_errors=True)
    run_seconds, run_mb = await site.step("archive")
    log_bytes = (site.folder / "log.db").stat().st_size
    segment_bytes = sum(file.stat().st_size for file in site.archive.glob("*/*/events/**/*.gz"))
    snapshot_bytes = sum(file.stat().st_size for file in site.archive.glob("*/*/snapshots/*/*"))
    load_seconds, load_mb = await site.step("load", events)
    replay_seconds, _ = await site.step("replay", events + 1)
    await site.fill(range(events + 2, events + 2 + FEW))
    return [
        ("run_rate", events / run_seconds),
        ("run_mb", run_mb),
        ("log_bytes", log_bytes / events),
        ("segment_bytes", segment_bytes / events),
        ("bytes", (segment_bytes + 2 * snapshot_bytes) / events),  # Two snapshots are kept.
        ("load_s", load_seconds),
        ("load_mb", load_mb),
        ("replay_s", replay_seconds),
        ("little_ms", 1000 * (await site.step("archive"))[0]),
    ]


async def _step(name: str, site: _Site, event: int) -> float:
    """The seconds of an archive run, or from `connect` without a store to the first number."""
    url = site.archive.as_uri()
    if name == "archive":
        started = perf_counter()
        async with sequencer.connect_admin(*site.urls, archive=url) as admin:
            await admin.archive()
        return perf_counter() - started
    for file in site.folder.glob("store.db*"):
        file.unlink()
    started = perf_counter()
    async with site.connect(archive=url if name == "load" else None) as seq:
        await site.take(seq, event)
        return perf_counter() - started


if __name__ == "__main__":
    _, name, folder, kind, event = sys.argv
    print(asyncio.run(_step(name, _Site(Path(folder), kind), int(event))), _peak_mb())
