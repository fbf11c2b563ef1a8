"""Sends the commands of one import, and notes which lines they refuse."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import TypeVar

from sequencer.documents.importing.bad_lines import BadLines
from sequencer.errors import DocumentRefused, InvalidInput
from sequencer.processor.operations import Operation

# Only so many commands are under way at once, since a partition's other callers wait behind them.
_COMMANDS_AT_ONCE = 200
ROWS_AT_ONCE = 2000
PARTLY_IMPORTED = "only some lines were imported; mend it and import it again"

T = TypeVar("T")
R = TypeVar("R")
#: Runs an operation for a tenant, and returns its result as JSON.
Send = Callable[[str, Operation], Awaitable[bytes]]


@dataclass
class Job:
    send: Send
    errors: BadLines
    reason: str
    dry_run: bool
    force: bool
    #: Without an event loop, the commands go one by one.
    has_loop: bool

    async def each(
        self,
        items: Sequence[T],
        call: Callable[[T], Awaitable[R]],
        line_of: Callable[[T], int] = attrgetter("line"),
    ) -> list[tuple[T, R]]:
        """The items with their results. A refusal is noted as an error of the item's line.

        Once the errors are full, the remaining items are left out.
        """
        results: dict[int, R] = {}
        waiting = enumerate(items)
        failures: list[Exception] = []

        async def work() -> None:
            for n, item in waiting:
                if failures or self.errors.full:
                    return
                try:
                    results[n] = await call(item)
                except (DocumentRefused, InvalidInput) as error:
                    self.errors[line_of(item)] = str(error)
                except Exception as error:
                    failures.append(error)

        if self.has_loop:
            await asyncio.gather(*(work() for _ in items[:_COMMANDS_AT_ONCE]))
        else:
            await work()
        if failures:
            raise failures[0]
        return [(items[n], results[n]) for n in sorted(results)]
