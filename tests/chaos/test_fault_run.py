"""The fault run: its audit can fail, its verdicts are strict, and a short run passes."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from random import Random
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from chaos import disks, on_sqlite
from chaos.__main__ import _STAGES
from chaos.audit import Stored, audit
from chaos.failure import Failure
from chaos.journal import Line
from chaos.kafka_log import events_that_count
from chaos.load import Load
from chaos.on_sqlite import OnSqlite
from chaos.stage import Fault, Strike, play, schedule

ROOT = Path(__file__).parents[2]


def told(serial, number, outcome="acknowledged", sequence="order", **more):
    return replace(Line(outcome, 0, 0, serial, "acme", sequence, 1.0, 2.0, number), **more)


def took(serial, number, **more):
    return {"trace_id": f"0.0.{serial}", "numbers": {"order": [number, number]}} | more


def issued(serial, counter):
    change = {"action": "issue", "series": "invoice", "counter": counter}
    return {"trace_id": f"0.0.{serial}", "documents": [change]}


def log_of(*events):
    log, previous = [], ""
    for offset, event in enumerate(events, 1):
        place = {"offset": offset, "previous": previous, "workspace": "acme", "wlog_offset": offset}
        log.append(Stored(0, offset, json.dumps(place | event).encode()))
        previous = sha256(log[-1].data).hexdigest()
    return log


LOG = log_of(took(0, 1), took(1, 2), issued(2, 1), took(3, 3))
LINES = [told(0, 1), told(1, 2), told(2, 1, sequence="invoice")]
KEY = {"id": "k"}


def test_the_audit_passes_a_true_history_and_counts_each_number_once():
    found = audit(LOG, [*LINES, told(0, 1, "repeated"), told(4, None, "refused")])
    assert not found.violations
    assert (found.events, found.acknowledged, found.documents, found.untold) == (4, 3, 1, 1)


PLANTED = {
    "a number told to two calls": (LOG, [*LINES, told(3, 2)], {"repeated", "lost"}),
    "a number logged twice": (log_of(took(0, 1), took(1, 1)), [], {"repeated"}),
    "a lost tail": (LOG[:1], LINES, {"lost"}),
    "the number of another call": (LOG, [told(0, 2), told(1, 1)], {"lost"}),
    "another answer to a repeat": (LOG, [*LINES, told(0, 3, "repeated")], {"lost"}),
    "a hole in a sequence": (log_of(took(0, 1), took(1, 3)), [], {"hole"}),
    "a hole in a series": (log_of(issued(0, 1), issued(1, 3)), [], {"hole"}),
    "a hole in the PLog": (
        [log_of({})[0], log_of({}, {"offset": 3})[1]._replace(offset=3)],
        [],
        {"hole"},
    ),
    "a hole in a WLog": (log_of({}, {"wlog_offset": 3}), [], {"hole"}),
    "a broken chain": (log_of({}, {"previous": "0"}), [], {"chain"}),
    "two events of one key": (log_of(took(0, 1, key=KEY), took(1, 2, key=KEY)), [], {"key"}),
    "two numbers for one call": (log_of(issued(0, 1), issued(0, 2)), [], {"twice"}),
    "a refusal that used a number": (LOG, [told(3, None, "refused")], {"refused"}),
    "a workspace in two partitions": (
        [*log_of({}), log_of({"wlog_offset": 2})[0]._replace(partition=1)],
        [],
        {"astray"},
    ),
}


@pytest.mark.parametrize("case", PLANTED)
def test_the_audit_finds(case):
    log, lines, kinds = PLANTED[case]
    assert set(audit(log, lines).violations) == kinds


def record(offset, last_event, position, *events):
    digest = sha256(last_event).hexdigest() if last_event else ""
    after = json.dumps({"offset": offset, "digest": digest, "position": position}).encode()
    return b'{"after":%s,"events":[%s]}' % (after, b",".join(events))


def test_the_audit_passes_over_kafka_records_that_lost_or_are_repeats():
    a, b, c = '{"a": "é],"}'.encode(), b'{"events":[1]}', b"{}"
    first, loser = record(1, None, 0, a, b), record(1, None, 0, b'{"lost":1}')
    found = events_that_count(5, enumerate([first, loser, first, record(3, b, 0, c)]))
    assert list(found) == [(5, 1, a), (5, 2, b), (5, 3, c)]


@pytest.mark.parametrize("after", [(3, b"{}", 0), (2, b"[]", 0), (2, b"{}", 1)])
def test_the_audit_finds_a_kafka_record_that_follows_a_lost_one(after):
    with pytest.raises(Failure, match="events were lost"):
        list(events_that_count(0, enumerate([record(1, None, 0, b"{}"), record(*after, b"{}")])))


def load_of(*lines):
    return Load([SimpleNamespace(lines=list(lines), died=False)], 2, ["Busy"], 0.05)


def test_work_has_resumed_only_when_every_partition_serves_a_new_call():
    old, new = told(0, 1, began=4.0, ended=6.0), told(0, 1, caller=1, began=5.5, ended=7.0)
    busy = told(1, None, "refused", began=6.0, ended=8.0, error="Busy")
    with pytest.raises(Failure, match="in vain for work to resume"):
        load_of(old, new, busy).wait_until_served(5.0)
    assert load_of(old, new, busy, told(2, 2, began=8.0, ended=9.0)).wait_until_served(5.0) == 9.0


def test_an_unexpected_error_fails_the_run():
    with pytest.raises(Failure, match="got LogDamaged"):
        load_of(told(0, None, "refused", error="LogDamaged")).collect()


def test_a_schedule_has_every_kind_and_follows_the_weights_and_the_seed():
    faults = [Fault("a", "", None, 2), Fault("b", "", None, 1)]
    assert sorted(fault.name for fault in schedule(faults, 1, Random(1))) == ["a", "b"]
    assert Counter(fault.name for fault in schedule(faults, 30, Random(1))) == {"a": 20, "b": 10}
    assert schedule(faults, 30, Random(1)) == schedule(faults, 30, Random(1))


def test_the_default_run_has_a_million_numbers_and_500_faults():
    assert sum(stage.default_numbers for stage in _STAGES.values()) >= 1_000_000
    assert sum(stage.default_faults for stage in _STAGES.values()) >= 500


def play_briefly(kind):
    return play(kind, seed=1, numbers=1, faults=1, patience_seconds=60, tell=print)


def test_a_real_log_that_loses_its_tail_fails_the_audit():
    class Forgetful(OnSqlite):
        clients = 1

        def read_log(self):
            return (stored for stored in super().read_log() if stored.offset < 100)

    assert set(play_briefly(Forgetful).audit.violations) == {"lost"}


def test_a_fault_that_meets_no_call_fails_the_run():
    @contextmanager
    def too_early(load):
        yield Strike(0.0, 0.0)

    class Idle(OnSqlite):
        clients = 1

        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.faults = [Fault("early", "", too_early)]

    with pytest.raises(Failure, match="early: no call was under way"):
        play_briefly(Idle)


def test_a_file_size_limit_stands_in_for_a_full_disk(monkeypatch, tmp_path):
    monkeypatch.setattr(on_sqlite, "open_disk", lambda stack: disks.FileSizeLimit(tmp_path))
    result = play_briefly(OnSqlite)
    assert result.errors["StorageFull"]
    assert "RLIMIT_FSIZE" in result.stage.description
    assert not result.audit.violations


@contextmanager
def chaos(*arguments):
    """A run with a temporary folder of its own, which it must leave empty and unused."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)  # For PostgreSQL's user.
        with subprocess.Popen(
            [sys.executable, "-m", "chaos", *arguments],
            cwd=ROOT,
            env=os.environ | {"TMPDIR": folder},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as run:
            try:
                yield run
            finally:
                run.terminate()
        assert os.listdir(folder) == []
        assert [place for place in working_folders() if place.startswith(folder)] == []


def working_folders():
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            yield os.readlink(process / "cwd")


@pytest.mark.timeout(400)
@pytest.mark.parametrize(
    ("stage", "kinds"),
    [
        ("sqlite", 2),
        ("server", 2),
        ("shared", 2),
        pytest.param("sqlalchemy", 4, marks=pytest.mark.servers),
        pytest.param("django", 4, marks=pytest.mark.servers),
        pytest.param("postgres", 2, marks=pytest.mark.servers),
        pytest.param("standby", 4, marks=pytest.mark.servers),
        pytest.param("redis", 3, marks=pytest.mark.servers),
        pytest.param("archive", 2, marks=pytest.mark.servers),
        pytest.param("kafka", 6, marks=pytest.mark.servers),
    ],
)
def test_no_number_is_repeated_or_lost_through_each_kind_of_fault(stage, kinds):
    with chaos("--stage", stage, "--faults", "1", "--numbers", "2000") as run:
        report, progress = run.communicate()
    assert run.returncode == 0, progress + report
    assert len(re.findall(rf"^\| {stage} \| [A-Za-z ]+ \| 1 \|", report, re.M)) == kinds
    [numbers] = re.findall(rf"([\d,]+) acknowledged numbers, {kinds} faults, 0 violations", report)
    assert int(numbers.replace(",", "")) >= 2000


@pytest.mark.parametrize(
    ("stage", "ending"),
    [
        ("sqlite", signal.SIGINT),
        pytest.param("postgres", signal.SIGTERM, marks=pytest.mark.servers),
    ],
)
def test_a_signal_ends_the_run_and_leaves_nothing_behind(stage, ending):
    with chaos("--stage", stage, "--numbers", "1") as run:
        assert "resumed in" in run.stderr.readline()
        run.send_signal(ending)
        assert "Traceback" not in run.communicate()[1]
    assert run.returncode == 128 + ending


def test_a_run_that_overstays_fails():
    with chaos("--stage", "sqlite", "--max-seconds", "1") as run:
        assert "not over after 1 s" in run.communicate()[1]
    assert run.returncode == 1
