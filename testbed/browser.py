"""The system's Chromium, without a window."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from playwright.async_api import Browser, async_playwright

from testbed.programs import Program

CHROMIUM = Program("chromium", "Chromium", "chromium", "chromium", "chromium")
# Playwright turns off the browser's other traffic of its own, such as updates and sync.
_FLAGS = ["--disable-gpu", "--disable-quic"]


@asynccontextmanager
async def chromium() -> AsyncIterator[Browser]:
    """A browser with an empty profile. Raises `SetupError` if Chromium cannot be installed."""
    path = CHROMIUM.path()
    async with (
        async_playwright() as playwright,
        await playwright.chromium.launch(executable_path=path, args=_FLAGS) as browser,
    ):
        yield browser
