"""What a command does when it runs. A query waits in the queue like any other command."""

from collections.abc import Iterable
from copy import copy
from typing import Any, ClassVar

from msgspec import Struct

from projections.numbers import MAX_NUMBER
from sequencer.inputs import check_integer, check_text
from sequencer.processor.draft import Draft


class Operation(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """What a command does. For a built-in command, the fields are its payload."""

    name: ClassVar[str] = ""
    #: A query leaves no event, and whatever it puts in its draft is dropped.
    query: ClassVar[bool] = False
    #: Whether the event omits the payload, and is needed only for a document change or a receipt.
    logs_changes_alone: ClassVar[bool] = False

    def needs(self, workspace: str) -> Iterable[str]:
        """Keys that `run` is likely to read. A group fetches them all in one go."""
        return ()

    def built_in(self) -> "Operation | None":
        """The operation whose fields are the command's payload, or None for a user's handler."""
        return self if self.name else None

    async def run(self, draft: Draft) -> Any:
        """Fill the draft and return the result. May run again, so it has no other effect."""
        raise NotImplementedError


class Next(Operation, frozen=True):
    name: ClassVar[str] = "next"
    sequence: str
    kind: str | None = None

    def __post_init__(self) -> None:
        check_text("sequence name", self.sequence)

    async def run(self, draft: Draft) -> int:
        return draft.take(self.kind, self.sequence)


class NumberRange(Struct, frozen=True):
    """Both ends are among the numbers."""

    first: int
    last: int


class NextRange(Operation, frozen=True):
    # An App may have a command of its own that is called `next_range`.
    name: ClassVar[str] = "sequencer.next_range"
    sequence: str
    count: int
    kind: str | None = None

    def __post_init__(self) -> None:
        check_text("sequence name", self.sequence)
        check_integer("count", self.count, 1, MAX_NUMBER)

    async def run(self, draft: Draft) -> NumberRange:
        first = draft.take(self.kind, self.sequence, self.count)
        return NumberRange(first, first + self.count - 1)


class ReadValues(Operation, frozen=True):
    """Reads values as of the end of the log. They go into `found`, and not through JSON."""

    query: ClassVar[bool] = True
    keys: list[str]
    found: list[Any]

    def needs(self, workspace: str) -> Iterable[str]:
        return self.keys

    async def run(self, draft: Draft) -> None:
        self.found[:] = [copy(await draft.read(key)) for key in self.keys]
