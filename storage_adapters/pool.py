"""A few connections to one server, each made when first needed, with a deadline on every use."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Generic, TypeVar

from storage_adapters.errors import SequencerError, Unavailable

C = TypeVar("C")
T = TypeVar("T")

# A connection that was idle for longer may have been dropped on the way without a word, as happens
# to a frozen process. It must answer a ping before anything that cannot be repeated is sent on it.
_TRUSTED_IDLE_SECONDS = 1.0
_MAX_PING_SECONDS = 1.0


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

    async def ping(self, connection: C) -> None:
        """Make the cheapest round trip that there is."""
        return  # Without one, a connection that was dropped in silence costs one time-out.


class Pool(Generic[C]):
    def __init__(self, driver: Driver[C], size: int) -> None:
        self._driver = driver
        self._slots = asyncio.Semaphore(size)
        #: Each with the time of its last use, by the clock that runs on while a machine sleeps.
        self._idle: list[tuple[C, float]] = []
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
            await self._drop_idle()  # Or each of them could cost a time-out of its own.
            reason = "is closed" if self._closed else f"did not answer within {seconds:g} s"
            raise Unavailable(f"{driver.address} {reason}") from None
        except driver.errors as error:
            raise driver.translate(error) from None

    @asynccontextmanager
    async def borrow(self) -> AsyncIterator[C]:
        connection = await self.acquire()
        try:
            yield connection
        except BaseException as error:
            await self.release(connection, error)
            raise
        await self.release(connection, None)

    async def acquire(self) -> C:
        await self._slots.acquire()
        try:
            return await self._take()
        except BaseException:
            self._slots.release()
            raise

    async def release(self, connection: C, error: BaseException | None) -> None:
        """Take a connection back, with what has cut its use short, if anything."""
        try:
            if error is None:
                self._idle.append((connection, time.time()))
            else:  # A reply may still be on its way, and must not reach the next borrower.
                await self._driver.disconnect(connection)
            if self._closed or isinstance(error, Exception):
                await self._drop_idle()  # What broke this connection broke those too.
        finally:
            self._slots.release()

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
            connection, used_at = self._idle.pop()
            usable = False
            try:
                usable = self._driver.is_alive(connection) and (
                    0 <= time.time() - used_at < _TRUSTED_IDLE_SECONDS
                    or await self._answers(connection)
                )
            finally:
                if not usable:
                    await self._driver.disconnect(connection)
            if usable:
                return connection
        return await self._driver.connect()

    async def _answers(self, connection: C) -> bool:
        silence: tuple[type[Exception], ...] = (TimeoutError, *self._driver.errors)
        try:
            async with asyncio.timeout(min(_MAX_PING_SECONDS, self._driver.timeout_seconds / 4)):
                await self._driver.ping(connection)
        except silence:
            await self._drop_idle()  # The others have been idle for even longer.
            return False
        return True

    async def _drop_idle(self) -> None:
        while self._idle:
            await self._driver.disconnect(self._idle.pop()[0])
