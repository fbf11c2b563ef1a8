"""An event in the making: what one command has taken and changed so far."""

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

from msgspec import Raw

from projections import documents
from projections.layout import Values
from projections.numbers import NUMBERS, WLOG_OFFSET
from sequencer.engine.sequences import PLOG_OFFSET, following
from sequencer.errors import InvalidInput, UsageError
from sequencer.processor.environment import Environment
from sequencer.processor.overlay import Overlay
from storage_adapters.events.document_changes import DocumentChange
from storage_adapters.events.event import MAX_EVENT_BYTES, RecordChange

# A workspace's numbers are one value, read and written whole.
MAX_SEQUENCES = 10_000
_NO_NUMBERS: dict[str, int] = {}


class Draft:
    """Nothing here has any effect until the group turns it into an event."""

    def __init__(
        self, overlay: Overlay, environment: Environment, workspace: str, offset: int, time_ms: int
    ) -> None:
        self.overlay = overlay
        self.environment = environment
        self.settings = environment.settings
        self.time_ms = time_ms
        self.workspace = workspace
        self.open = True
        #: Set for a handler, and called whenever it uses its transaction.
        self.require_time_left: Callable[[], None] | None = None
        self.numbers: dict[str, tuple[int, int]] = {}
        self.jumps: list[str] = []
        self.records: dict[int, RecordChange] = {}
        self.documents: list[DocumentChange] = []
        self._record_bytes = 0
        # What the first `_folded` document changes have done, for this command's own reads.
        self._changes: Values = {}
        self._folded = 0
        self._before: dict[str, int] = overlay.get(NUMBERS.key(workspace)) or _NO_NUMBERS
        self.plog_offset = offset
        self.wlog_offset = self._before.get(WLOG_OFFSET, 0) + 1

    def last(self, name: str) -> int | None:
        taken = self.numbers.get(name)
        return taken[1] if taken else self._before.get(name)

    def take(self, kind: str | None, name: str, count: int = 1) -> int:
        """Take `count` numbers, and return the first."""
        if name in (WLOG_OFFSET, PLOG_OFFSET):
            raise InvalidInput(f"{name!r} advances with each event, and cannot be taken")
        allowed = self.environment.kinds.range_of(kind, name)
        last = self.last(name) or 0
        if not last and len(self._before) + len(self.numbers) > MAX_SEQUENCES:
            raise InvalidInput(
                f"a workspace holds at most {MAX_SEQUENCES:,} sequences; use more workspaces"
            )
        first = following(name, allowed, last, count)
        if first != last + 1:
            self.jumps.append(name)
        taken = self.numbers.get(name)
        self.numbers[name] = (taken[0] if taken else first, first + count - 1)
        return first

    def write_record(self, record_id: int, data: bytes | None, *, new: bool) -> None:
        """Without `data`, the record is deleted."""
        if earlier := self.records.get(record_id):
            new = earlier.new
            self._record_bytes -= len(earlier.data)
        change = RecordChange(record_id, Raw(data or b"null"), new, deleted=data is None)
        self.records[record_id] = change
        self._record_bytes += len(change.data)
        if self._record_bytes > MAX_EVENT_BYTES:
            raise InvalidInput(f"a command's records take more than {MAX_EVENT_BYTES:,} bytes")

    def change(self, change: DocumentChange) -> None:
        """Add a document change. The caller must have read its series and its period."""
        self.require_open()
        self.documents.append(change)

    async def read(self, key: str) -> Any:
        """A key's value after the earlier commands and this command's document changes."""
        if not self.overlay.knows(key):
            await self.overlay.load([key])
        self.require_open()
        return self._get(key)

    async def load(self, keys: Iterable[str]) -> None:
        """Fetch keys in one go, which `read` would fetch one by one."""
        await self.overlay.load(keys)

    def expect_absent(self, key: str) -> Any:
        """Like `read` for a key that is almost never there, without a store read of its own.

        If it turns out to exist, the group runs again, and then this returns its value.
        """
        found = self.overlay.expect_absent(key)
        return self._get(key) if self.documents else found

    def _get(self, key: str) -> Any:
        while self._folded < len(self.documents):
            documents.apply(
                self.workspace, self.documents[self._folded], self.overlay.get, self._changes
            )
            self._folded += 1
        return self._changes[key] if key in self._changes else self.overlay.get(key)

    def require_open(self) -> None:
        if not self.open:
            raise UsageError("the transaction has ended: use it only inside its handler")
        if self.require_time_left:
            self.require_time_left()


#: The draft of the handler in whose context the current code runs.
current_draft: ContextVar[Draft | None] = ContextVar("current_draft", default=None)
