"""The benchmarks run, and notice wrong numbers. No figure is asserted."""

import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

from benchmarks import manual, processes, product
from benchmarks.load import WrongNumbers, drive
from benchmarks.results import Results


@pytest.mark.parametrize("numbers", [(1, 2, 2), (1, 2, 4), (2, 3, 4)])
async def test_a_repeat_or_a_gap_fails_the_run(numbers):
    left = list(numbers)
    following = iter(range(max(numbers) + 1, 10**9))

    async def take(caller, counter):
        return left.pop() if left else next(following)

    with pytest.raises(WrongNumbers):
        await drive(take, callers=1, counters=1, seconds=0.05, warm_up_seconds=0.05)


def test_processes_that_give_the_same_numbers_fail_the_run():
    each_its_own_log = partial(product._connect_blocking, "memory://", None, "apart")
    with pytest.raises(WrongNumbers):
        processes.drive(each_its_own_log, processes=2, counters=1, seconds=0.05)


def test_the_last_release_is_measured_beside_the_checkout():
    options = ["sqlite_1", "--release", "--rounds", "1", "--seconds", "0.1"]
    command = [sys.executable, "-m", "benchmarks", *options]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert re.search(r"Release 0.2 .*\n.*\n\| sqlite_1( \| [\d,.]+){3} \|", done.stdout)


@pytest.mark.servers
@pytest.mark.timeout(400)
def test_a_small_run_writes_the_page_and_its_charts(tmp_path):
    options = ["--rounds", "1", "--seconds", "0.1", "--size", "10000", "--into", tmp_path]
    command = [sys.executable, "-m", "benchmarks", *options]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "performance.md").read_text()
    assert "the large log has 10,000 events" in page
    assert "1,000,000 events" not in page
    charts = set(re.findall(r"\]\((.*\.svg)\)", page))
    assert charts == {chart.name for chart in tmp_path.glob("*.svg")} != set()
    assert "Least share" in done.stdout and "Least share" not in page

    again = tmp_path / "again"
    again.mkdir()
    manual.write(Results.load(tmp_path / "measurements.json"), again)
    assert (again / "performance.md").read_text() == page
