"""The simulator can fail: each test breaks one rule of the archive, and it must notice."""

import asyncio
import re
from itertools import count, islice

import pytest
from msgspec.structs import replace

from sequencer.engine.archive import loading
from sequencer.engine.archive.log import ArchivedLog
from sequencer.engine.archive.snapshots import Snapshots
from sequencer.recovery.archiving import trimming
from simulation.run import run_seed
from simulation.world import Fault, World

MAX_SEEDS = 150


def trim_without_reading_back(patch):
    patch(trimming, "read_back", lambda *_: asyncio.sleep(0))


def trim_without_a_note(patch):
    patch(trimming, "_append_note", lambda *_: asyncio.sleep(0))


def trust_a_snapshot_by_its_offset(patch):
    find, entry = Snapshots.find, ArchivedLog.entry

    async def entry_with_any_digest(log, partition, offset):
        found = await entry(log, partition, offset)
        return found and replace(found, digest=AnyDigest(found.digest))

    class AnyDigest(str):
        def __ne__(self, other):
            return False

        __hash__ = str.__hash__

    async def find_any(snapshots, name):
        found = await find(snapshots, name)
        return found and replace(found, end=replace(found.end, digest=str(found.end.digest)))

    patch(ArchivedLog, "entry", entry_with_any_digest)
    patch(Snapshots, "find", find_any)


def load_without_a_mark(patch):
    page = Snapshots.page

    async def page_and_remember(snapshots, found, number):
        patch(loading, "_mark", lambda *_: found.end)
        return await page(snapshots, found, number)

    patch(Snapshots, "page", page_and_remember)


def archived_seeds(*faults):
    for seed in count():
        world = World(seed)
        world.loop.close()
        if world.has_archive and all(world.rates.get(fault, 0) >= 0.1 for fault in faults):
            yield seed


@pytest.mark.parametrize(
    ("mutate", "faults", "finding"),
    [
        (trim_without_reading_back, [Fault.SEGMENT_GARBLED], "an event is destroyed"),
        (trim_without_a_note, [], "a trim has no note"),
        (trust_a_snapshot_by_its_offset, [Fault.SNAPSHOT_OF_A_COPY], "the store differs"),
        (load_without_a_mark, [], "the store differs|the store or its replay lacks"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_broken_rule_is_reported(mutate, faults, finding, monkeypatch):
    mutate(monkeypatch.setattr)
    outcomes = map(run_seed, islice(archived_seeds(*faults), MAX_SEEDS))
    caught = next((each for each in outcomes if re.match(finding, each.violation or "")), None)
    assert caught, f"{MAX_SEEDS} seeds did not notice"
    monkeypatch.undo()
    assert run_seed(caught.seed).violation is None
