"""The process that the demo kills. It prints how many events it replayed, and then numbers."""

import asyncio
import logging
import sys
from itertools import count

from sequencer.api.connection import connect

_CALLERS = 64


class _ReplayPrinter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "replayed"):
            print(record.replayed, flush=True)


async def _issue(url: str, workspaces: int) -> None:
    logger = logging.getLogger("sequencer")
    logger.setLevel(logging.INFO)
    logger.addHandler(_ReplayPrinter())
    turns = count()

    async def call_forever() -> None:
        while True:
            workspace = f"shop-{next(turns) % workspaces}"
            sys.stdout.write(f"{workspace} {await seq.next(workspace, 'ticket')}\n")
            sys.stdout.flush()

    async with connect(url) as seq:
        await asyncio.gather(*(call_forever() for _ in range(_CALLERS)))


if __name__ == "__main__":
    asyncio.run(_issue(sys.argv[1], int(sys.argv[2])))
