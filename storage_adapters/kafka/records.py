"""What the records of a PLog topic hold, and which of them count. No I/O."""

import msgspec
from msgspec import Raw, Struct

from storage_adapters.errors import InvalidInput, LogDamaged, LogMismatch, require_known_format
from storage_adapters.events.event import UNDECODABLE, Entry, digest_of
from storage_adapters.ports import Checkpoint

RECORD_FORMAT = 1


class Append(Struct, tag="append", forbid_unknown_fields=True):
    """The events of one append."""

    plog_format: int
    partitions: int
    #: Where the writer had read the log to end. It is a true point even if this record lost.
    after: Checkpoint
    events: list[Raw]

    def entries(self, position: int) -> list[Entry]:
        return [
            Entry(offset, data, digest_of(data), position)
            for offset, data in enumerate(map(bytes, self.events), self.after.offset)
        ]

    def holds(self, offset: int) -> bool:
        return 0 <= offset - self.after.offset < len(self.events)

    def leads_to(self, point: Checkpoint) -> bool:
        """Whether the event just before `point` is one of these."""
        last = point.offset - 1
        return self.holds(last) and point.digest == digest_of(
            bytes(self.events[last - self.after.offset])
        )


class Skip(Struct, tag="skip", forbid_unknown_fields=True):
    """An operator's word that the foreign record at `position` is to be passed over."""

    plog_format: int
    partitions: int
    position: int
    reason: str


#: None stands for a foreign record.
Record = Append | Skip | None


class _Versioned(Struct):
    plog_format: int


_decode = msgspec.json.Decoder(Append | Skip).decode


def encode_append(partitions: int, after: Checkpoint, entries: list[Entry]) -> bytes:
    events = [Raw(entry.data) for entry in entries]
    value = msgspec.json.encode(Append(RECORD_FORMAT, partitions, after, events))
    # Kafka cannot take a record back. This also proves that an undecodable one was never ours.
    record = decode_record(value, "the new record")
    digests = [entry.digest for entry in entries]
    if not isinstance(record, Append) or [e.digest for e in record.entries(0)] != digests:
        raise InvalidInput("append refused: each event must be one JSON value, with its digest")
    return value


def encode_skip(partitions: int, position: int, reason: str) -> bytes:
    return msgspec.json.encode(Skip(RECORD_FORMAT, partitions, position, reason))


def decode_record(value: bytes, where: str) -> Record:
    try:
        record: Append | Skip = _decode(value)
    except UNDECODABLE:
        _refuse_newer(value, where)
        return None
    if record.plog_format != RECORD_FORMAT:
        _refuse_newer(value, where)
        return None
    if isinstance(record, Append) and (not record.events or record.after.offset < 1):
        return None
    return record


def _refuse_newer(value: bytes, where: str) -> None:
    try:
        found = msgspec.json.decode(value, type=_Versioned).plog_format
    except UNDECODABLE:
        return
    require_known_format(f"a record in {where}", found, RECORD_FORMAT)


def counts(record: Append, position: int, head: Checkpoint, where: str) -> bool:
    """The rule: a record counts if it follows `head`, the end of those that counted before it.

    One whose first offset is taken is a loser or a repeat. Anything else means lost events.
    """
    if record.after == head:
        return True
    if record.after.offset < head.offset:
        return False
    finding = (
        f"the record at Kafka offset {position} of {where} follows an event "
        f"{record.after.offset - 1} that is not in the log, which ends at {head.offset - 1} there"
    )
    if record.after.position >= position:
        raise LogMismatch(f"{finding}: the topic was recreated or cut short; restore it")
    raise LogDamaged(f"{finding}: events are missing; restore the topic")


def require_partitions(recorded: int, actual: int, where: str) -> None:
    if recorded != actual:
        raise LogMismatch(
            f"{where} was written with {recorded} partitions, but the topic now has {actual}, "
            "which would move workspaces away from their numbers; restore the topic with "
            f"{recorded} partitions"
        )
