"""Collects what is wrong with the lines of a file, so that one refusal can name them all."""

from pathlib import Path

from sequencer.errors import DocumentRefused

NOTHING_IMPORTED = "nothing was imported"
_MAX_SHOWN = 100
_MAX_COLLECTED = 1000


class BadLines(dict[int, str]):
    """The error of each bad line, by line number."""

    def __init__(self, path: Path) -> None:
        self._path = path

    @property
    def full(self) -> bool:
        """Whether to stop checking: the file is refused, and more errors would only cost memory."""
        return len(self) >= _MAX_COLLECTED

    def require_none(self, consequence: str) -> None:
        if not self:
            return
        lines = [f"line {line}: {self[line]}" for line in sorted(self)[:_MAX_SHOWN]]
        if more := len(self) - len(lines):
            lines.append(f"and {more:,} more" + (", where the check stopped" if self.full else ""))
        raise DocumentRefused("\n".join([f"{self._path} has errors, and {consequence}:", *lines]))
