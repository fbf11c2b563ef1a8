"""Ends background tasks."""

import asyncio

#: How long a closing connection waits for work that is under way.
CLOSE_SECONDS = 1.0


async def stop(task: asyncio.Task[None]) -> None:
    """Cancel a task and wait until it is gone, even if a driver swallows a cancellation."""
    while not task.done():
        task.cancel()
        await asyncio.wait([task], timeout=0.1)
