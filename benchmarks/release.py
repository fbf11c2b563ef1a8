"""The last release's own benchmarks, so that a slower machine can be told from slower code."""

import asyncio
import os
import re
import sys
from collections import defaultdict
from pathlib import Path

from benchmarks.bench import Scale
from benchmarks.load import Sample
from benchmarks.results import Samples
from testbed.process import run

VERSION = "0.2"
_COMMIT = "ef641c9"
_CHECKOUT = Path(__file__).parents[1]
_LIST_ROWS = "from benchmarks.__main__ import _ROWS; print(*_ROWS)"


class Release:
    def __init__(self, folder: Path) -> None:
        """Unpacks the release from git history into `folder`."""
        #: The rate of each row, from each round.
        self.samples: Samples = defaultdict(list)
        self._folder = folder
        folder.mkdir()
        archive = folder / "release.tar"
        run(["git", "archive", "--output", archive, _COMMIT], cwd=_CHECKOUT)
        run(["tar", "-xf", archive], cwd=folder)
        self._rows = self._python("-c", _LIST_ROWS).split()

    async def measure(self, names: list[str], scale: Scale) -> list[Sample]:
        """Run one round of those rows that the release has, on servers of its own."""
        names = [name for name in names if name in self._rows]
        if not names:
            return []
        options = ("--rounds", "1", "--seconds", str(scale.seconds), "--size", str(scale.size))
        output = await asyncio.to_thread(self._python, "-m", "benchmarks", *names, *options)
        # The release reports each measurement as "name 1,234.00", with commas between them.
        figures = dict(re.findall(r"(?:^|, )(\w+) ([\d,]+\.\d\d)", output, re.MULTILINE))
        for name in names:
            self.samples[name].append(float(figures[name].replace(",", "")))
        return [(f"release_{name}", self.samples[name][-1]) for name in names]

    def _python(self, *arguments: str) -> str:
        environment = os.environ | {"PYTHONPATH": str(self._folder)}
        return run([sys.executable, *arguments], cwd=self._folder, env=environment)
