"""What a command handler can do."""

from datetime import datetime
from functools import cached_property
from typing import Any

import msgspec

from projections.numbers import BUILT_IN, CRECORD_ID, MAX_NUMBER, ORECORD_ID
from projections.records import DELETED, RECORDS
from sequencer.app.transaction_documents import TransactionDocuments
from sequencer.errors import InvalidInput, RecordDeleted, RecordNotFound, TrustViolation
from sequencer.inputs import check_integer, check_text, encode_json
from sequencer.processor.draft import Draft
from sequencer.times import from_ms


class Transaction:
    """Everything taken or written here becomes one event, or nothing if the handler raises.

    Its calls raise `InvalidInput` for a wrong argument, and `UsageError` once the handler has
    ended.
    """

    def __init__(self, draft: Draft, kind: str | None) -> None:
        self._draft = draft
        self._kind = kind

    @property
    def workspace(self) -> str:
        """The workspace that the command was sent to, as text."""
        return self._draft.workspace

    @property
    def plog_offset(self) -> int:
        """The offset that the event will have in its partition's log."""
        return self._draft.plog_offset

    @property
    def wlog_offset(self) -> int:
        """The offset that the event will have among its workspace's events."""
        return self._draft.wlog_offset

    @property
    def time(self) -> datetime:
        """The event's time, in UTC."""
        return from_ms(self._draft.time_ms)

    @cached_property
    def documents(self) -> TransactionDocuments:
        """Issues document numbers as a part of this event."""
        return TransactionDocuments(self._draft)

    async def next(self, sequence: str) -> int:
        """Return the next number of a sequence. It is used only if the handler returns.

        Raises `UnknownSequence` if the command's kind does not declare it, and `SequenceExhausted`.
        """
        return (await self.next_range(sequence, 1)).start

    async def next_range(self, sequence: str, count: int) -> range:
        """Take `count` consecutive numbers at once, and return them. Raises as `next` does."""
        self._draft.require_open()
        count = check_integer("count", count, 1, MAX_NUMBER)
        first = self._draft.take(self._kind, check_text("sequence name", sequence), count)
        return range(first, first + count)

    async def insert(self, data: Any, *, record_id: int | None = None) -> int:
        """Insert a record, and return its ID: the next CRecord ID unless you give one.

        An ID of your own is a number taken from `CRECORD_ID` or `ORECORD_ID`, or a fixed one
        outside their ranges, such as that of a singleton.

        At trust level 0, an ID that has a record fails the command with `TrustViolation`.
        At any level, the ID of a deleted record raises `RecordDeleted`.
        """
        draft = self._draft
        draft.require_open()
        encoded = encode_json("record", data)
        if record_id is None:
            record_id = draft.take(None, CRECORD_ID)
        else:
            record_id = self._check_own_id(record_id)
        if record_id in draft.records and draft.settings.trust_level == 0:
            raise TrustViolation(f"record {record_id} was written earlier in this command")
        draft.write_record(record_id, encoded, new=True)
        return record_id

    async def update(self, record_id: int, data: Any) -> None:
        """Replace the data of a record. Raises `RecordNotFound` if there is none."""
        await self._replace(record_id, encode_json("record", data))

    async def delete(self, record_id: int) -> None:
        """Remove a record from the store. Its ID is never given again, and the log keeps its data.

        Raises `RecordNotFound` if there is none.
        """
        await self._replace(record_id, None)

    async def read(self, record_id: int) -> Any:
        """Return a record's data, this command's writes included, or None."""
        data = await self._read(record_id)
        return None if data is None else msgspec.json.decode(data)

    async def _replace(self, record_id: int, data: bytes | None) -> None:
        # Another task of the handler may delete the record while this one waits for the store.
        if await self._read(record_id) is None or self._has_deleted(record_id):
            raise RecordNotFound(f"workspace {self.workspace!r} has no record {record_id}")
        self._draft.write_record(int(record_id), data, new=False)

    def _has_deleted(self, record_id: int) -> bool:
        written = self._draft.records.get(record_id)
        return written is not None and written.deleted

    async def _read(self, record_id: int) -> bytes | None:
        draft = self._draft
        draft.require_open()
        record_id = check_record_id(record_id)
        if written := draft.records.get(record_id):
            return None if written.deleted else bytes(written.data)
        data: bytes | None = await draft.read(RECORDS.key(draft.workspace, record_id))
        return data

    def _check_own_id(self, record_id: int) -> int:
        record_id = check_record_id(record_id)
        for name in (CRECORD_ID, ORECORD_ID):
            if record_id in BUILT_IN[name] and record_id > (self._draft.last(name) or 0):
                raise InvalidInput(
                    f"record ID {record_id} belongs to the sequence {name!r}, which has not given "
                    "it yet; take it with `next` first"
                )
        key = DELETED.key(self.workspace, record_id)
        if self._has_deleted(record_id) or self._draft.expect_absent(key) is not None:
            raise RecordDeleted(
                f"record {record_id} of workspace {self.workspace!r} was deleted, and its ID is "
                "never given again; use another"
            )
        return record_id


def check_record_id(record_id: object) -> int:
    return check_integer("record ID", record_id, 1, MAX_NUMBER)
