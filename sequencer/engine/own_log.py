"""Lets the actualizer replay a log that is the user's own, and has no digests.

The reader is also asked for the event just before the checkpoint, to prove that the log is not
shorter than the store remembers.
"""

from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterable, Mapping
from contextlib import aclosing

from msgspec import Struct

from projections.numbers import ANY_NUMBER, BUILT_IN
from sequencer.engine.actualizer import Page
from sequencer.engine.archive.loading import is_loading
from sequencer.engine.sequences import Kinds
from sequencer.engine.state import State
from sequencer.errors import InvalidInput, LogDamaged, LogMismatch
from sequencer.inputs import check_identifier, check_text
from storage_adapters.events.event import FIRST_EVENT_FORMAT, Event
from storage_adapters.ports import PAGE_ITEMS, Checkpoint, Snapshot


class EventNumbers(Struct, frozen=True):
    """One event of your own log, reduced to what a `Sequencer` needs."""

    offset: int
    kind: str
    workspace: object
    #: By sequence name. Use pairs if the event holds several numbers of one sequence.
    numbers: Mapping[str, int] | Iterable[tuple[str, int]] = ()


#: Given an offset, yields every event from that offset to the end of the log, in order.
LogReader = Callable[[int], AsyncIterable[EventNumbers] | Iterable[EventNumbers]]


class OwnLog:
    def __init__(self, read_log: LogReader, kinds: Kinds) -> None:
        self._read_log = read_log
        self._kinds = kinds

    async def require(self, checkpoint: Checkpoint, whose: str) -> None:
        offset = checkpoint.offset - 1
        if offset == 0:
            return
        async with aclosing(self._read(offset)) as events:
            event = await anext(events, None)
        if event is None or event.offset != offset:
            found = "nothing" if event is None else f"event {event.offset}"
            raise LogMismatch(
                f"{whose} has seen event {offset}, but from that offset the log's reader yields "
                f"{found}. Numbers could repeat, so the sequencer is stopped"
            )

    async def require_seen(self, checkpoint: Checkpoint) -> None:
        await self.require(checkpoint, "this process")

    async def require_complete(self) -> None:
        """No copy fills a user's own log, and it has no archive."""

    async def load_snapshot(self, state: State, stored: Snapshot) -> bool:
        if is_loading(stored.checkpoint):
            raise LogMismatch(f"the store at {state.store.address} belongs to another log")
        return False

    async def pages(self, after: Checkpoint) -> AsyncGenerator[Page, None]:
        page: list[Event] = []
        offset = after.offset
        async with aclosing(self._read(offset)) as events:
            async for event in events:
                if event.offset != offset:
                    raise LogDamaged(
                        f"the log's reader yields event {event.offset} where {offset} belongs"
                    )
                page.append(self._convert(event))
                offset += 1
                if len(page) == PAGE_ITEMS:
                    yield Page(page, Checkpoint(offset))
                    page = []
        if page:
            yield Page(page, Checkpoint(offset))

    async def _read(self, offset: int) -> AsyncGenerator[EventNumbers, None]:
        events = self._read_log(offset)
        try:
            if isinstance(events, AsyncIterable):
                async for event in events:
                    yield event
            else:
                for event in events:
                    yield event
        finally:
            if isinstance(events, AsyncGenerator):
                await events.aclose()

    def _convert(self, event: EventNumbers) -> Event:
        ranges = self._kinds.ranges.get(event.kind, BUILT_IN)
        pairs = event.numbers.items() if isinstance(event.numbers, Mapping) else event.numbers
        highest: dict[str, int] = {}
        for name, number in pairs:
            if not isinstance(number, int):
                raise InvalidInput(f"event {event.offset} holds {number!r} for {name!r}: no int")
            # A number below the declared first value is kept, since that value may be lowered.
            if highest.get(name, 0) < number < ranges.get(name, ANY_NUMBER).stop:
                highest[check_text("sequence name", name)] = int(number)
        return Event(
            format=FIRST_EVENT_FORMAT,
            offset=event.offset,
            previous="",
            writer="",
            time_ms=0,
            workspace=check_identifier("workspace", event.workspace),
            wlog_offset=0,  # In a user's own log, the WLog offset is one of the `numbers`.
            command="",
            numbers={name: (number, number) for name, number in highest.items()},
            wlog_index=False,
        )
