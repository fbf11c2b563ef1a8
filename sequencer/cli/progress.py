"""A progress bar on standard error, for long work in a terminal."""

import sys
import time
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from sequencer.cells import printable

_QUIET_SECONDS = 0.5


class ProgressBar:
    def __init__(self) -> None:
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            MofNCompleteColumn(),
            TimeRemainingColumn(),
            console=Console(stderr=True, soft_wrap=True),
            transient=True,
            redirect_stdout=False,
        )
        self._task = ""
        self._shown_from = time.monotonic() + _QUIET_SECONDS if sys.stderr.isatty() else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._task:
            self._bar.stop()

    def __call__(self, task: str, done: int, total: int) -> None:
        if self._shown_from is None or time.monotonic() < self._shown_from:
            return
        if task != self._task:
            self._task = task
            for earlier in self._bar.task_ids:
                self._bar.remove_task(earlier)
            self._bar.add_task(printable(task), total=total or None)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done)
