"""The event, and its stored form: one JSON object, identified by the SHA-256 of its bytes."""

import re
from contextlib import suppress
from hashlib import sha256

import msgspec
from msgspec import Raw, Struct

from storage_adapters.base_types import encode_as_base
from storage_adapters.errors import LogDamaged, require_known_format
from storage_adapters.events.document_changes import NULL, Cancel, DocumentChange, Issue, Reserve
from storage_adapters.events.notes import Note, Trim

#: An event has the lowest format that can say it, so that older releases can share its log.
FIRST_EVENT_FORMAT = 1
#: From a trim on, a reader that knows no archive would take the removed events for lost.
TRIMMED_FORMAT = 3
EVENT_FORMAT = 3
MAX_EVENT_BYTES = 512 * 1024


class RecordChange(Struct, omit_defaults=True, gc=False):
    id: int
    data: Raw
    new: bool = False
    #: A deleted record's `data` is null.
    deleted: bool = False


class IdempotencyKey(Struct, gc=False):
    id: str
    #: A digest of the command's content, to tell a repeat from a reuse of the key.
    fingerprint: str
    expires_ms: int


class Origin(Struct, gc=False):
    """Where a command stood in its partition of the commands topic."""

    position: int
    time_ms: int


class Event(Struct, kw_only=True, omit_defaults=True, gc=False):
    """Everything that replay needs: it consults no handler, clock or setting."""

    #: The format is never lower than that of the event before: see `encode_event`.
    format: int
    offset: int
    #: The digest of the event before; empty for the first.
    previous: str
    #: Random, and new after every actualization, so that two writers never make the same bytes.
    writer: str
    time_ms: int
    workspace: str
    wlog_offset: int
    command: str
    #: The first and last number taken from each sequence.
    numbers: dict[str, tuple[int, int]] = {}
    #: The sequences that jumped ahead to their declared first value.
    jumps: list[str] = []
    records: list[RecordChange] = []
    documents: list[DocumentChange] = []
    payload: Raw = NULL
    result: Raw = NULL
    key: IdempotencyKey | None = None
    actor: str | None = None
    trace_id: str | None = None
    origin: Origin | None = None
    wlog_index: bool = True
    #: An event with a note may have the empty workspace, and then has WLog offset 0.
    note: Note | None = None
    #: In a log that was spread anew: the partition, offset and digest that the event had before.
    copied_from: tuple[int, int, str] | None = None

    def needed_format(self) -> int:
        """The first format whose readers understand all that the event says."""
        needed = TRIMMED_FORMAT if type(self.note) is Trim else FIRST_EVENT_FORMAT
        for change in self.documents:
            needed = max(needed, change.needed_format())
        for record in self.records:
            if record.deleted:
                needed = max(needed, 2)
        return needed

    def count_numbers(self) -> int:
        """How many numbers the event took, apart from its offsets."""
        count = 0
        for first, last in self.numbers.values():
            count += last - first + 1
        for change in self.documents:
            count += isinstance(change, (Issue, Reserve))
        return count - self.is_renewal()

    def is_renewal(self) -> bool:
        """Whether it moves a reservation's expiry, which is logged as a cancel and a reserve."""
        changes = self.documents
        return len(changes) == 2 and type(changes[0]) is Cancel and type(changes[1]) is Reserve


class Entry(Struct, gc=False):
    """An event as a log holds it."""

    offset: int
    data: bytes
    #: The digest that the log recorded. It differs from `digest_of(data)` for an altered event.
    digest: str
    #: Where the backend keeps the event, for one that cannot seek by PLog offset.
    position: int = 0


class _Versioned(Struct):
    format: int


_FORMAT = re.compile(rb'\{"format":([1-9]\d{0,8}),')
_encode = msgspec.json.Encoder(enc_hook=encode_as_base).encode
_decode = msgspec.json.Decoder(Event).decode
#: What msgspec raises for bytes that are not the expected JSON.
UNDECODABLE = (msgspec.DecodeError, UnicodeError, RecursionError)


def digest_of(data: bytes) -> str:
    return sha256(data).hexdigest()


def encode_event(event: Event) -> Entry:
    """Give `event.format` as that of the event before. It is raised if the event needs more.

    Readers drop unknown fields in silence, so one that knows only format 1 must stop at the first
    event of format 2, and also if it starts from a later checkpoint. Then it reads just the event
    before that checkpoint, and decodes it only if it holds `"note":`. So the format never falls
    again in a partition, and from format 2 on every event spells out its note.
    """
    event.format = max(event.format, event.needed_format())
    data = _encode(event)
    if event.format > FIRST_EVENT_FORMAT and event.note is None:
        data = data[:-1] + b',"note":null}'
    return Entry(event.offset, data, digest_of(data))


def format_of(entry: Entry) -> int:
    """An event's format, without decoding it. One that is newer than ours is refused."""
    found = _FORMAT.match(entry.data)
    version = int(found[1]) if found else FIRST_EVENT_FORMAT
    if version > EVENT_FORMAT and digest_of(entry.data) == entry.digest:
        _refuse_newer(entry)
    return min(version, EVENT_FORMAT)


def decode_event(entry: Entry) -> Event:
    try:
        event = _decode(entry.data)
    except UNDECODABLE as error:
        _refuse_newer(entry)
        raise LogDamaged(f"event {entry.offset} cannot be decoded ({error})") from None
    if not FIRST_EVENT_FORMAT <= event.format <= EVENT_FORMAT:
        _refuse_newer(entry)
        raise LogDamaged(f"event {entry.offset} has the unknown format {event.format}")
    return event


def decode_intact(entry: Entry) -> Event:
    """The entry's event, provided that it is the one that was appended at this offset."""
    event = decode_event(entry)
    if digest_of(entry.data) != entry.digest:
        raise LogDamaged(f"event {entry.offset} was altered: it does not match its digest")
    if event.offset != entry.offset:
        raise LogDamaged(f"event {event.offset} stands at offset {entry.offset}")
    return event


def note_of(entry: Entry) -> Note | None:
    if b'"note":{' in entry.data:  # Few events have a note, and the rest need no decoding.
        with suppress(LogDamaged):
            return decode_intact(entry).note
    return None


def _refuse_newer(entry: Entry) -> None:
    try:
        found = msgspec.json.decode(entry.data, type=_Versioned).format
    except UNDECODABLE:
        return
    require_known_format(f"event {entry.offset}", found, EVENT_FORMAT)
