"""A few connections to one server, each made when first needed, with a deadline on every use."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Generic, TypeVar

from storage_adapters.errors import SequencerError, Unavailable

C = TypeVar("C")
T = TypeVar("T")


class Driver(ABC, Generic[C]):
    """What a pool must know about one kind of connection."""

    #: The URL without its secrets, for messages.
    address: str
    timeout_seconds: float
    #: The exceptions that `translate` takes.
    errors: tuple[type[Exception], ...]

    @abstractmethod
    async def connect(self) -> C: ...

    @abstractmethod
    async def disconnect(self, connection: C) -> None:
        """Drop the connection without waiting for the server."""

    @abstractmethod
    def translate(self, error: Exception) -> SequencerError: ...

    @abstractmethod
    def is_alive(self, connection: C) -> bool:
        """False if an idle connection is known to be dead. Costs no round trip."""


class Pool(Generic[C]):
    def __init__(self, driver: Driver[C], size: int) -> None:
        self._driver = driver
        self._slots = asyncio.Semaphore(size)
        self._idle: list[C] = []
        self._deadlines: set[asyncio.Timeout] = set()
        self._closed = False

    async def run(self, work: Callable[[C], Awaitable[T]], *, repeatable: bool = True) -> T:
        """Do `work` within the deadline. If `repeatable`, a stale connection costs no error."""
        async with self.deadline():
            if repeatable and self._idle:
                try:
                    async with self.borrow() as connection:
                        return await work(connection)
                except self._driver.errors as error:
                    if not isinstance(self._driver.translate(error), Unavailable):
                        raise
            async with self.borrow() as connection:
                return await work(connection)

    @asynccontextmanager
    async def deadline(self, seconds: float | None = None) -> AsyncIterator[None]:
        """Bound a block in time, and turn the driver's errors into ours."""
        driver = self._driver
        seconds = seconds or driver.timeout_seconds
        if self._closed:
            raise Unavailable(f"{driver.address} is closed")
        try:
            async with asyncio.timeout(seconds) as deadline:
                self._deadlines.add(deadline)
                try:
                    yield
                finally:
                    self._deadlines.discard(deadline)
        except TimeoutError:
            reason = "is closed" if self._closed else f"did not answer within {seconds:g} s"
            raise Unavailable(f"{driver.address} {reason}") from None
        except driver.errors as error:
            raise driver.translate(error) from None

    @asynccontextmanager
    async def borrow(self) -> AsyncIterator[C]:
        async with self._slots:
            connection = await self._take()
            try:
                yield connection
            except BaseException as error:
                # A reply may still be on its way, and must not reach the next borrower.
                await self._driver.disconnect(connection)
                if isinstance(error, Exception):
                    await self._drop_idle()  # What broke this connection broke those too.
                raise
            self._idle.append(connection)
            if self._closed:
                await self._drop_idle()

    async def close(self) -> None:
        """Calls under way end at once, and each drops its own connection."""
        self._closed = True
        for deadline in self._deadlines:
            if not deadline.expired():
                deadline.reschedule(0)
        await self._drop_idle()
        while self._deadlines:
            await asyncio.sleep(0.001)

    async def _take(self) -> C:
        while self._idle:
            connection = self._idle.pop()
            if self._driver.is_alive(connection):
                return connection
            await self._driver.disconnect(connection)
        return await self._driver.connect()

    async def _drop_idle(self) -> None:
        while self._idle:
            await self._driver.disconnect(self._idle.pop())
