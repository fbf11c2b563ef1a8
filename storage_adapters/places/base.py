"""What the archive asks of a folder or a bucket: objects that are created, and never replaced."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeVar

from storage_adapters.errors import Unavailable
from storage_adapters.threads import DaemonExecutor

T = TypeVar("T")

#: How many calls a place serves at once.
THREADS = 4
# An object of several megabytes needs longer than one call to a database.
_TIMEOUTS_PER_CALL = 6


class Place(ABC):
    """Names have `/` between their parts. Every call is bounded, and raises only our errors."""

    #: The URL without its options, for messages.
    address: str

    async def prepare(self) -> None:
        """Load the driver, so that the time of the next call is the place's own."""
        return

    @abstractmethod
    async def create(self, name: str, data: bytes) -> bool:
        """Store all of `data` durably, or none. False if the name is taken."""

    @abstractmethod
    async def get(self, name: str) -> bytes | None:
        """The object, or None if there is none."""

    @abstractmethod
    async def names(self, folder: str) -> list[str]:
        """The objects and folders directly in `folder`, in any order."""

    @abstractmethod
    async def delete(self, name: str) -> None:
        """Remove an object if it is there."""

    async def require_durable(self, name: str) -> None:
        """Return once an object that another process has created would outlast a power cut."""
        return  # This default suits a place that shows only durable objects.

    async def close(self) -> None:
        """Release everything, promptly even if the place is down. May be repeated."""
        return


class BlockingPlace(Place):
    """A place whose driver blocks, and so runs in threads."""

    def __init__(self, address: str, timeout_seconds: float) -> None:
        self.address = address
        self._deadline_seconds = _TIMEOUTS_PER_CALL * timeout_seconds
        self._threads = DaemonExecutor(THREADS, "sequencer-archive")
        self._closed = False

    async def close(self) -> None:
        self._closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)

    async def _in_thread(self, work: Callable[[], T]) -> T:
        if self._closed:
            raise self._unavailable("it is closed")
        try:
            async with asyncio.timeout(self._deadline_seconds):
                return await asyncio.get_running_loop().run_in_executor(self._threads, work)
        except TimeoutError:
            raise self._unavailable(f"no answer within {self._deadline_seconds:g} s") from None

    def _unavailable(self, cause: object) -> Unavailable:
        return Unavailable(f"the archive at {self.address} cannot be used: {cause}")
