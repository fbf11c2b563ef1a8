"""The bare `Sequencer`, for people with a command processor and a log of their own."""

import asyncio
import enum
import logging
from contextlib import suppress
from functools import lru_cache
from typing import Self, Unpack

from projections.numbers import MAX_NUMBER, NUMBERS
from sequencer.engine.actualizer import Actualizer
from sequencer.engine.flusher import Flusher
from sequencer.engine.own_log import LogReader, OwnLog
from sequencer.engine.sequences import Declarations, Kinds, following
from sequencer.engine.settings import EngineOptions, EngineSettings
from sequencer.engine.state import Stale, State
from sequencer.errors import (
    Busy,
    Closed,
    InvalidInput,
    LogMismatch,
    OutcomeUnknown,
    OutOfOrder,
    SequenceExhausted,
    SequencerError,
    StorageFull,
    Unavailable,
    UsageError,
)
from sequencer.inputs import Identifier, check_identifier, check_integer, check_text
from sequencer.tasks import stop
from storage_adapters.loggers import logger
from storage_adapters.ports import Access, Checkpoint
from storage_adapters.urls import open_store


class _Phase(enum.Enum):
    """Each phase, with the calls that it allows."""

    IDLE = "start"
    IN_TRANSACTION = "next, flush or actualize"
    READING = "actualize, until the running next has returned"
    CLOSED = "nothing"


_IDLE, _IN_TRANSACTION = _Phase.IDLE, _Phase.IN_TRANSACTION


def _key_of(workspace: Identifier) -> str:
    return NUMBERS.key(check_identifier("workspace", workspace))


_remembered_key = lru_cache(4096)(_key_of)


class Sequencer:
    """Hands out the offsets and numbers of one partition, whose only writer you must be.

    For each event call `start`, any number of `next`, write the event to your log, and `flush`.
    If the event was not written, or you cannot tell, call `actualize` instead.

    Create it inside a running event loop: it begins by actualizing in the background. `store` is
    the URL where it saves its progress. With the default, every start replays the whole log.

    A call out of this order raises `OutOfOrder`, and one after `close` raises `Closed`. Once the
    log and the store turn out not to match, or to be damaged, `start` and `wait_ready` raise that
    `StorageError`.
    """

    def __init__(
        self,
        sequences: Declarations,
        read_log: LogReader,
        store: str = "memory://",
        *,
        partition: int = 0,
        **settings: Unpack[EngineOptions],
    ) -> None:
        self._kinds = Kinds(sequences)
        self._settings = EngineSettings.parse(settings)
        if self._settings.archive:
            raise InvalidInput("a bare Sequencer reads your own log, which has no `archive`")
        self._partition = check_integer("partition", partition, 0, 2**31 - 1)
        self._log = OwnLog(read_log, self._kinds)
        self._store_url = store
        self._phase = _IDLE
        self._state: State
        self._flusher: Flusher | None = None
        self._ready = False
        self._obstacle: Exception | None = None
        self._stopped = False
        self._wanted = asyncio.Event()
        self._changed = asyncio.Event()
        self._closing: asyncio.Task[None] | None = None
        # These fields describe the open transaction.
        self._kind = self._key = ""
        self._workspace: object = object()
        self._offset = 0
        self._ranges: dict[str, range] = {}
        self._taken: dict[str, int] = {}
        self._numbers: dict[str, int] | None = None
        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:
            raise UsageError("create a Sequencer inside a running event loop") from None
        self._task = loop.create_task(self._run(), name="sequencer-actualizer")

    def start(self, kind: str, workspace: Identifier) -> int | None:
        """Open a transaction, and return its PLog offset.

        Returns None while actualization runs or too much is unflushed: see `wait_ready`.

        Raises `UnknownKind`, or `InvalidInput` for a wrong workspace.
        """
        if self._phase is not _IDLE:
            raise self._out_of_order("start")
        try:
            self._ranges = self._kinds.ranges[kind]
        except (KeyError, TypeError):
            self._ranges = self._kinds.of_kind(kind)  # This raises `UnknownKind`.
        if workspace is not self._workspace:  # The same identifier has the same key.
            plain = type(workspace) is str or type(workspace) is int
            self._key = _remembered_key(workspace) if plain else _key_of(workspace)
            self._workspace = workspace
        if not self._ready or self._state.full:
            self._raise_if_stopped()
            return None
        offset = self._offset = self._state.head.offset
        if offset >= MAX_NUMBER:
            raise SequenceExhausted(f"the PLog offsets of partition {self._partition} are used up")
        self._phase = _IN_TRANSACTION
        self._kind = kind
        self._taken = {}
        self._numbers = None
        return offset

    async def next(self, name: str) -> int:
        """The next number of a sequence. Tell it to nobody before its event is in your log.

        Raises `UnknownSequence`, `SequenceExhausted`, `Busy` if the store does not answer in time,
        and `LogMismatch` if another writer has taken the offset.
        """
        if self._phase is not _IN_TRANSACTION:
            raise self._out_of_order("next")
        if type(name) is not str:
            name = check_text("sequence name", name)
        allowed = self._ranges.get(name) or self._kinds.range_of(self._kind, name)
        numbers = self._numbers
        if numbers is None:
            if self._ready:  # A plain dictionary is far quicker to ask than the cache.
                state = self._state
                numbers = state.unflushed.get(self._key) or state.cache.get(self._key)
            if numbers is None:
                numbers = await self._load()
            self._numbers = numbers
        taken = self._taken
        number = (taken[name] if name in taken else numbers.get(name, 0)) + 1
        if not allowed.start <= number < allowed.stop:
            number = following(name, allowed, number - 1)
        taken[name] = number
        return number

    def flush(self) -> None:
        """Say that the transaction's event is durable in your log. Does no I/O."""
        if self._phase is not _IN_TRANSACTION:
            raise self._out_of_order("flush")
        self._phase = _IDLE
        state, offset, numbers = self._state, self._offset, self._numbers
        if not self._ready or state.head.offset != offset:
            state.invalidate()  # Replay will find the event.
        elif numbers is None:
            state.commit({}, Checkpoint(offset + 1))
        else:
            numbers |= self._taken
            state.commit_cached(self._key, numbers, Checkpoint(offset + 1))

    def actualize(self) -> None:
        """Drop the transaction and all memory, and replay the log in the background.

        Call it only once the event can no longer land in your log.
        """
        if self._phase not in (_IN_TRANSACTION, _Phase.READING):
            raise self._out_of_order("actualize")
        self._phase = _IDLE
        self._taken = {}
        self._state.invalidate()

    async def wait_ready(self) -> None:
        """Wait until `start` would return an offset. Raises `Busy` after `timeout_seconds`."""
        try:
            async with asyncio.timeout(self._settings.timeout_seconds):
                while self._phase is not _Phase.CLOSED and (not self._ready or self._state.full):
                    self._raise_if_stopped()
                    self._changed.clear()
                    await self._changed.wait()
        except TimeoutError:
            raise self._busy() from None
        if self._phase is _Phase.CLOSED:
            raise self._out_of_order("wait_ready")

    async def close(self) -> None:
        """Try a last flush and stop. Prompt even if the store is down, and safe to repeat."""
        self._phase = _Phase.CLOSED
        self._changed.set()
        self._closing = self._closing or asyncio.create_task(self._close())
        await asyncio.shield(self._closing)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _close(self) -> None:
        await stop(self._task)
        if self._flusher:
            await self._flusher.close()
            await self._state.store.close()

    async def _run(self) -> None:
        while not self._stopped:
            try:
                with suppress(Stale):
                    await self._actualize()
                    self._ready, self._obstacle = not self._state.stale, None
            except Exception as error:
                await self._back_off(error)
                continue
            self._changed.set()
            if self._ready:
                self._wanted.clear()
                await self._wanted.wait()

    async def _actualize(self) -> None:
        if self._flusher is None:
            store = await open_store(self._store_url, self._settings.options(Access.CREATE))
            self._state = State(None, store, self._partition, self._settings, self._on_change)
            self._actualizer = Actualizer(self._state, self._log)
            self._flusher = Flusher(self._state)
        await self._actualizer.actualize()

    async def _back_off(self, error: Exception) -> None:
        """Retry after a passing fault or an error of the user's reader, and else stop for good."""
        passing = (Unavailable, StorageFull, OutcomeUnknown)
        self._stopped = isinstance(error, SequencerError) and not isinstance(error, passing)
        if self._stopped or self._obstacle is None:
            level = logging.ERROR if self._stopped else logging.WARNING
            logger.log(level, "partition %d cannot actualize: %r", self._partition, error)
        self._obstacle = error
        self._changed.set()
        if not self._stopped:
            await asyncio.sleep(self._settings.retry_interval_seconds)

    def _on_change(self) -> None:
        if self._state.stale:
            self._ready = False
            # An open transaction's event may be on its way to the log: replay after it has ended.
            if self._phase is _IDLE:
                self._wanted.set()
        self._changed.set()

    async def _load(self) -> dict[str, int]:
        transaction = self._taken
        self._phase = _Phase.READING
        try:
            async with asyncio.timeout(self._settings.timeout_seconds):
                while (numbers := await self._try_load(transaction)) is None:
                    pass
        except TimeoutError:
            raise self._busy() from None
        finally:
            if self._taken is transaction and self._phase is _Phase.READING:
                self._phase = _IN_TRANSACTION
        return numbers

    async def _try_load(self, transaction: dict[str, int]) -> dict[str, int] | None:
        self._require_still(transaction)
        if not self._ready:
            # No number is taken yet, so the transaction can outlive an actualization.
            self._raise_if_stopped()
            self._wanted.set()
            self._changed.clear()
            await self._changed.wait()
            return None
        if self._state.head.offset != self._offset:
            raise LogMismatch(f"another writer has taken offset {self._offset}; call actualize")
        try:
            numbers: dict[str, int] = (await self._state.read([self._key]))[self._key] or {}
        except Stale:
            return None
        except Unavailable as error:
            self._obstacle = error
            await asyncio.sleep(self._settings.retry_interval_seconds)
            return None
        self._require_still(transaction)
        self._obstacle = None
        self._state.cache[self._key] = numbers
        return numbers

    def _require_still(self, transaction: dict[str, int]) -> None:
        if self._taken is not transaction or self._phase is not _Phase.READING:
            raise OutOfOrder("the transaction ended while next was running")

    def _raise_if_stopped(self) -> None:
        if self._stopped and self._obstacle:
            raise self._obstacle.with_traceback(None)

    def _busy(self) -> Busy:
        cause = self._obstacle or (self._flusher and self._flusher.error)
        reason = f"is held up ({cause!r})" if cause else "is still replaying or reading"
        return Busy(f"partition {self._partition} {reason}; retry in 1 s")

    def _out_of_order(self, call: str) -> UsageError:
        if self._phase is _Phase.CLOSED:
            return Closed(f"{call} was called on a closed Sequencer")
        return OutOfOrder(f"{call} was called where only {self._phase.value} may come")
