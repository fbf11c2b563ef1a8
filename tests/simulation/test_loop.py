"""The virtual loop's crash is a real one."""

import asyncio
from contextvars import Context

import pytest

from simulation.loop import Violation, VirtualLoop


def test_a_crash_stops_all_tasks_without_clean_up_while_a_write_still_lands():
    loop, seen = VirtualLoop(), []

    async def background():
        try:
            await asyncio.sleep(10)
        finally:
            seen.append("cleaned up")

    async def writer():
        loop.outside(5, lambda: seen.append("landed"))
        await asyncio.create_task(background(), context=Context())

    async def main():
        process = loop.new_process("writer")
        loop.spawn(writer(), process)
        await asyncio.sleep(1)
        process.crash()
        await asyncio.sleep(3600)
        assert (seen, loop.time()) == (["landed"], 3601)

    loop.drive(main())


def test_a_deadlock_is_a_violation():
    with pytest.raises(Violation, match="deadlock"):
        VirtualLoop().drive(asyncio.Event().wait())
