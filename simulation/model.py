"""The oracle: reads a partition's raw log with plain `json`, and refuses any event that is wrong.

It shares no code with the product, so that both cannot be wrong in the same way.
"""

import json
from collections import defaultdict
from hashlib import sha256

from simulation.application import Application
from simulation.history import History, Json, require
from simulation.model_documents import DocumentModel

FIRST_VALUES = {"order": 1000, "crecord_id": 322_685_000_131_072}
#: The ID of a record that commands read, add one to and write back.
TALLY_RECORD = 1
#: The IDs of records that commands insert and delete.
NOTE_RECORDS = (2, 3, 4)

_decode_prefix = json.JSONDecoder().raw_decode


class Model:
    def __init__(self, partition: int, application: Application) -> None:
        self.partition = partition
        self.raw: list[bytes] = []
        self.events: list[Json] = []
        self.history = History()
        self.documents = DocumentModel(self.history, application)
        #: Each traced attempt at a call has an ID of its own.
        self.by_trace: dict[str, Json] = {}
        self.refused: set[str] = set()
        #: The offsets that were acknowledged to the calls that made them.
        self.claimed: set[int] = set()
        #: The highest offset that any caller has been told.
        self.acknowledged = 0
        self.last_origin = -1
        self._numbers: defaultdict[str, dict[str, int]] = defaultdict(dict)
        self._digest = ""

    def follow(self, log: list[bytes]) -> None:
        require(log[: len(self.raw)] == self.raw, "an event was overwritten", self.partition)
        for data in log[len(self.raw) :]:
            self._add(data, json.loads(data))

    def offer_record(self, value: bytes) -> None:
        """A Kafka record counts unless its first offset is taken."""
        text = value.decode()
        start = text.index('"events":[') + len('"events":[')
        events = []
        while text[start - 1] != "]":
            event, end = _decode_prefix(text, start)
            events.append((text[start:end].encode(), event))
            start = end + 1
        if events[0][1]["offset"] > len(self.events):
            for data, event in events:
                self._add(data, event)

    def may_have_expired(self, keyed: Json) -> bool:
        """A receipt may go once any later event's clock has passed its expiry, even if by error."""
        later = self.events[keyed["offset"] :]
        return any(event["time_ms"] >= keyed["key"]["expires_ms"] for event in later)

    def audit_counters(self, checkpoint: int, values: dict[str, bytes]) -> None:
        require(checkpoint - 1 <= len(self.events), "the store is ahead of the log", checkpoint)
        for workspace in self._numbers:
            stored = json.loads(values.get(f"n{len(workspace)}:{workspace}/", b"null"))
            true = self.history.at(("numbers", workspace), checkpoint - 1)
            require(stored == true, "the store differs from the log", checkpoint, stored, true)

    def _add(self, data: bytes, event: Json) -> None:
        require(event["offset"] == len(self.events) + 1, "a PLog offset is out of turn", event)
        require(event["previous"] == self._digest, "the chain is broken", event)
        self._digest = sha256(data).hexdigest()
        self.raw.append(data)
        self.events.append(event)
        if event.get("note"):
            return
        self._add_call(event)
        self._add_numbers(event)
        for record in event.get("records", ()):
            self._add_record(event, record)
        for change in event.get("documents", ()):
            self.documents.add(event, change)

    def _add_call(self, event: Json) -> None:
        if trace := event.get("trace_id"):
            require(trace not in self.by_trace, "one call made two events", event)
            require(trace not in self.refused, "a refused call used numbers", event)
            self.by_trace[trace] = event
        if key := event.get("key"):
            subject = ("key", event["workspace"], key["id"])
            earlier = self.history.now(subject)
            require(not earlier or self.may_have_expired(earlier), "a key ran twice", event)
            self.history.set(subject, event["offset"], event)
        if origin := event.get("origin"):
            require(origin["position"] > self.last_origin, "a redelivery ran again", event)
            self.last_origin = origin["position"]

    def _add_numbers(self, event: Json) -> None:
        numbers = self._numbers[event["workspace"]]
        taken = event.get("numbers", {}) | {"wlog_offset": [event["wlog_offset"]] * 2}
        for name, (first, last) in taken.items():
            due = numbers[name] + 1 if name in numbers else FIRST_VALUES.get(name, 1)
            require(first >= due, "a number is repeated", name, due, event)
            require(first == due and last >= first, "a sequence has a hole", name, due, event)
            numbers[name] = last
        self.history.set(("numbers", event["workspace"]), event["offset"], dict(numbers))

    def _add_record(self, event: Json, record: Json) -> None:
        subject = ("record", event["workspace"], record["id"])
        before = self.history.now(subject)
        deletion = ("deleted", *subject[1:])
        require(not self.history.now(deletion), "a deleted record's ID is given again", event)
        if record.get("deleted"):
            self.history.set(deletion, event["offset"], True)
        require(record.get("new", False) == (before is None), "a record is replaced", event)
        if record["id"] == TALLY_RECORD:
            require(record["data"] == (before or 0) + 1, "an update was lost", before, event)
        self.history.set(subject, event["offset"], record["data"])
