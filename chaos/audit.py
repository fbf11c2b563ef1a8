"""Compares the log with what the clients were told. It uses none of the product's code."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any, NamedTuple

from chaos.journal import Line

_EXAMPLES = 10

#: A workspace, a sequence or series, and a number of it.
Number = tuple[str, str, int]


class Stored(NamedTuple):
    """An event, and the place at which its backend keeps it."""

    partition: int
    offset: int
    data: bytes


@dataclass
class Audit:
    events: int = 0
    #: The numbers that reached a caller, each counted once, and those of them that are documents.
    acknowledged: int = 0
    documents: int = 0
    #: The numbers in the log whose caller was killed or gave up before it was told.
    untold: int = 0
    violations: Counter[str] = field(default_factory=Counter)
    examples: list[str] = field(default_factory=list)

    def report(self, kind: str, detail: str) -> None:
        self.violations[kind] += 1
        if self.violations[kind] <= _EXAMPLES:
            self.examples.append(f"{kind}: {detail}")


def audit(log: Iterable[Stored], lines: Iterable[Line]) -> Audit:
    """`log` has each partition's events in their order."""
    found = Audit()
    history = _History(found)
    for stored in log:
        history.add(stored)
    told: dict[Number, str] = {}
    for line in lines:
        call = line.call
        logged = history.numbers.get(call)
        if line.outcome == "refused" and logged:
            found.report("refused", f"call {call} got {line.error}, yet it took {logged}")
        if line.number is None:
            continue
        number = (line.workspace, line.sequence, line.number)
        if told.setdefault(number, call) != call:
            found.report("repeated", f"{number} was given to calls {told[number]} and {call}")
        if logged != number:
            found.report("lost", f"call {call} was given {number}, but the log has {logged}")
    found.acknowledged = len(told)
    found.documents = sum(sequence in history.series for _, sequence, _ in told)
    found.untold = sum(number not in told for number in history.numbers.values())
    return found


class _History:
    def __init__(self, found: Audit) -> None:
        #: By call.
        self.numbers: dict[str, Number] = {}
        self.series: set[str] = set()
        self._found = found
        self._last: dict[tuple[str, ...], int] = {}
        self._digests: dict[int, str] = {}
        self._homes: dict[str, int] = {}
        self._keys: set[tuple[str, str]] = set()

    def add(self, stored: Stored) -> None:
        event = json.loads(stored.data)
        self._found.events += 1
        where = f"event {stored.offset} of partition {stored.partition}"
        self._check_place(stored, event, where)
        workspace, call = event["workspace"], event.get("trace_id")
        if "key" in event:
            if (key := (workspace, event["key"]["id"])) in self._keys:
                self._found.report("key", f"{where} is the second with the key {key}")
            self._keys.add(key)
        for sequence, value in self._taken_by(event):
            self._count(("sequence", workspace, sequence), value, where)
            if call in self.numbers:
                self._found.report("twice", f"{where} gives call {call} a second number")
            self.numbers.setdefault(call, (workspace, sequence, value))

    def _check_place(self, stored: Stored, event: Any, where: str) -> None:
        partition, workspace = stored.partition, event["workspace"]
        self._count(("PLog", str(partition)), stored.offset, where)
        if (event["offset"], event["previous"]) != (
            stored.offset,
            self._digests.get(partition, ""),
        ):
            self._found.report("chain", f"{where} does not follow from the one before")
        self._digests[partition] = sha256(stored.data).hexdigest()
        if event.get("command") == "sequencer.trim":  # It belongs to no workspace.
            return
        self._count(("WLog", workspace), event["wlog_offset"], where)
        if self._homes.setdefault(workspace, partition) != partition:
            self._found.report("astray", f"{where} is of {workspace}, which lives in another")

    def _taken_by(self, event: Any) -> Iterator[tuple[str, int]]:
        for sequence, (first, last) in event.get("numbers", {}).items():
            for value in range(first, last + 1):
                yield sequence, value
        for change in event.get("documents", ()):
            if change["action"] == "issue":
                self.series.add(change["series"])
                yield change["series"], change["counter"]

    def _count(self, counter: tuple[str, ...], value: int, where: str) -> None:
        last = self._last.get(counter, 0)
        if value != last + 1:
            kind = "hole" if value > last else "repeated"
            self._found.report(kind, f"{where} has {value} after {last} in {' '.join(counter)}")
        self._last[counter] = max(last, value)
