"""The peak memory of a process that gives one number to each of very many workspaces."""

import asyncio
import resource
import sys
from pathlib import Path

import sequencer
from benchmarks.load import Sample, require_equal


async def measure(url: str, workspaces: int, name: str) -> list[Sample]:
    """In MB. The process is a new one, which imports nothing but the product and this file."""
    command = (sys.executable, "-m", __name__, url, str(workspaces))
    child = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    return [(name, float((await child.communicate())[0]))]


async def _issue(url: str, workspaces: int) -> None:
    left = iter(range(workspaces))
    async with sequencer.connect(url) as seq:

        async def caller() -> None:
            for workspace in left:
                require_equal(await seq.next(f"shop-{workspace}", "ticket"), 1)

        await asyncio.gather(*(caller() for _ in range(64)))
        require_equal(await seq.next("shop-0", "ticket"), 2)


def _peak_mb() -> float:
    # On Linux, `ru_maxrss` would begin at the peak of the parent.
    if sys.platform == "linux":
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    asyncio.run(_issue(sys.argv[1], int(sys.argv[2])))
    print(_peak_mb())
