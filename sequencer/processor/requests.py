"""The built-in command `next`, and the query. A query waits in the queue like any command."""

from collections.abc import Iterable
from copy import copy
from typing import Any, ClassVar

from sequencer.inputs import check_text
from sequencer.processor.call import Request
from sequencer.processor.draft import Draft


class Next(Request, frozen=True):
    command: ClassVar[str] = "next"
    sequence: str
    kind: str | None = None

    def __post_init__(self) -> None:
        check_text("sequence name", self.sequence)

    async def run(self, draft: Draft) -> int:
        return draft.take(self.kind, self.sequence)


class ReadValues(Request, frozen=True):
    """Reads values as of the end of the log. They go into `found`, and not through JSON."""

    query: ClassVar[bool] = True
    keys: list[str]
    found: list[Any]

    def needs(self, workspace: str) -> Iterable[str]:
        return self.keys

    async def run(self, draft: Draft) -> None:
        self.found[:] = [copy(draft.group.get(key)) for key in self.keys]
