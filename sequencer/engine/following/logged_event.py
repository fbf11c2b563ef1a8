"""An event as users read it."""

from typing import Any

import msgspec
from msgspec import Struct

from sequencer.engine.chain import decode_intact
from sequencer.times import from_ms
from storage_adapters.base_types import datetime
from storage_adapters.events.event import Entry, Event

_decode = msgspec.json.Decoder().decode


class LoggedEvent(Struct, frozen=True, kw_only=True, gc=False):
    """One event of the log: a command, its result, and all that it took and wrote."""

    partition: int
    plog_offset: int
    workspace: str
    wlog_offset: int
    time: datetime
    command: str
    payload: Any
    result: Any
    #: The first and last number taken from each sequence.
    numbers: dict[str, tuple[int, int]]
    #: The data written, by record ID.
    records: dict[int, Any]
    #: The document changes, as the log records them.
    documents: list[dict[str, Any]]
    idempotency_key: str | None
    actor: str | None
    trace_id: str | None
    digest: str
    #: The IDs of the records that it deleted.
    deleted_records: list[int] = []


def logged_event(partition: int, entry: Entry) -> LoggedEvent:
    return as_logged(partition, decode_intact(entry), entry.digest)


def as_logged(partition: int, event: Event, digest: str) -> LoggedEvent:
    # Followers spend most of their time here. A 16th keyword would make Python build a dictionary.
    logged = LoggedEvent(
        partition=partition,
        plog_offset=event.offset,
        workspace=event.workspace,
        wlog_offset=event.wlog_offset,
        time=from_ms(event.time_ms),
        command=event.command,
        payload=_decode(event.payload),
        result=_decode(event.result),
        numbers=event.numbers,
        records={},
        documents=_decode(msgspec.json.encode(event.documents)) if event.documents else [],
        idempotency_key=event.key.id if event.key else None,
        actor=event.actor,
        trace_id=event.trace_id,
        digest=digest,
    )
    for record in event.records:
        if record.deleted:
            logged.deleted_records.append(record.id)
        else:
            logged.records[record.id] = _decode(record.data)
    return logged
