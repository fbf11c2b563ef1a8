"""Appends an operator's events to a partition, in batches, each only if the log has not moved."""

import asyncio
import secrets
import time
from typing import Any

from sequencer.errors import Busy, OutcomeUnknown, Unavailable
from storage_adapters.events.event import FIRST_EVENT_FORMAT, Entry, Event, encode_event, format_of
from storage_adapters.events.notes import Note
from storage_adapters.ports import MAX_APPEND_BYTES, Checkpoint, PLog

_RESENDS = 5


def operator_event(note: Note, **fields: Any) -> Event:
    """An event with a note. `Appender.link` sets its offset and its link to the chain."""
    defaults: dict[str, Any] = {
        "format": FIRST_EVENT_FORMAT,
        "offset": 0,
        "previous": "",
        "writer": secrets.token_hex(8),
        "time_ms": int(time.time() * 1000),
        "workspace": "",
        "wlog_offset": 0,
        "command": f"sequencer.{note.__struct_config__.tag}",
        "wlog_index": "wlog_offset" in fields,
    }
    return Event(**defaults | fields, note=note)


class Appender:
    def __init__(self, log: PLog, partition: int, head: Checkpoint, format: int) -> None:
        """`format` is that of the log's last event."""
        self._format = format
        self._log = log
        self._partition = partition
        self._head = head
        #: Where the log ends once everything is flushed.
        self.end = head
        self._entries: list[Entry] = []
        self.size_bytes = 0

    async def link(self, event: Event) -> None:
        """Add an event at the end of the chain."""
        event.offset, event.previous = self.end.offset, self.end.digest
        event.format = max(event.format, self._format)
        await self.add(encode_event(event))

    async def add(self, entry: Entry) -> None:
        if self.size_bytes + len(entry.data) > MAX_APPEND_BYTES:
            await self.flush()
        self._entries.append(entry)
        self._format = max(self._format, format_of(entry))
        self.size_bytes += len(entry.data) + 1
        self.end = Checkpoint.after(entry)

    async def flush(self) -> None:
        if not self._entries:
            return
        head = await self._send()
        if head is None:
            raise Busy(
                f"another process writes to partition {self._partition} of {self._log.address}; "
                "stop it, and run the command again"
            )
        self._head = self.end = head
        self._entries, self.size_bytes = [], 0

    async def _send(self) -> Checkpoint | None:
        unknown: Exception | None = None
        for attempt in range(_RESENDS):
            try:
                return await self._log.append(self._partition, self._head, self._entries)
            except (OutcomeUnknown, Unavailable) as error:
                if isinstance(error, Unavailable) and unknown is None:
                    raise
                unknown = error
                await asyncio.sleep(0.1 * attempt)
        raise OutcomeUnknown(f"{unknown}; run the command again")
