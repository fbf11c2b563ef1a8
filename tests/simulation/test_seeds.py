"""The fixed seeds, and that a seed replays exactly."""

import os
import subprocess
import sys
from pathlib import Path

from simulation.run import run_seed
from simulation.summary import run_seeds
from simulation.world import Fault

ROOT = Path(__file__).parents[2]


def python(*arguments, hash_seed="0"):
    environment = os.environ | {"PYTHONHASHSEED": hash_seed}
    command = [sys.executable, "-W", "error", *arguments]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_no_promise_breaks_while_every_kind_of_fault_fires():
    summary = run_seeds(range(400))
    assert summary.violations == {}
    assert [fault for fault in Fault if not summary.fired[fault]] == []
    reached = (
        *("seeds on Kafka", "seeds on a conditional log", "seeds on an own log"),
        *("calls Busy", "calls OutcomeUnknown", "calls HandlerTimeout", "calls AlreadyHandled"),
        *("calls WLogConflict", "calls RecordDeleted"),
        *("archive runs", "trims", "snapshot pages loaded"),
        *("calls answered from a receipt", "numbers acknowledged", "events followed"),
        *(f"document changes: {action}" for action in ("reclaim", "void", "import_number")),
    )
    assert [what for what in reached if not summary.tally[what]] == []


def test_a_seed_replays_exactly_in_any_process_and_order():
    here = [run_seed(seed).digest() for seed in reversed(range(40))][::-1]
    assert len(set(here)) == 40
    script = "from simulation.run import run_seed\nfor s in range(40): print(run_seed(s).digest())"
    for hash_seed in ("1", "2"):
        assert python("-c", script, hash_seed=hash_seed).split() == here


def test_the_command_replays_one_seed_with_its_trace():
    outcome = run_seed(7)
    verdict = f"seed 7, trace {outcome.digest()}: no violation"
    assert python("-m", "simulation", "--seed", "7").splitlines() == [*outcome.lines(), verdict]


def test_the_command_sums_up_seeds_from_several_processes():
    printed = python("-m", "simulation", "--seeds", "5", "--first", "20", "--jobs", "2")
    assert printed.splitlines() == run_seeds(range(20, 25)).lines()
