"""Holds the log's numbers and the application's rows in a temporary file, and not in memory."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from datetime import date
from typing import Any, NamedTuple

import msgspec

from sequencer.documents.arguments import at_text
from storage_adapters.events.document_changes import Define, ObjectRef

_SCHEMA = """
    CREATE TABLE logged (tenant, series, period, counter, value, state, object, per_period, early,
        holder, PRIMARY KEY (tenant, series, period, counter));
    CREATE TABLE defined (tenant, series, change, PRIMARY KEY (tenant, series));
    CREATE TABLE rows (tenant, series, value, at, object, name);
    CREATE TABLE strangers (tenant, series, value, period, name,
        PRIMARY KEY (tenant, series, value, period));
    CREATE TABLE adoptable (tenant, series, value, at, object, name, counter, day, printed)"""
_COMMITTED, _RELEASED = ("issue", "commit", "import_number"), ("cancel", "reclaim")


class AppRow(NamedTuple):
    """A row of the application that has a number."""

    tenant: str
    series: str
    value: str
    at: date | None
    object_ref: ObjectRef | None
    #: What a message calls it.
    name: str


class StoredRow(NamedTuple):
    """An `AppRow` with its date and its object as text."""

    tenant: str
    series: str
    value: str
    at: str | None
    object: str | None
    name: str


class Logged(NamedTuple):
    """A number that is reserved, committed or void."""

    id: int
    tenant: str
    period: str
    object: str | None
    per_period: bool
    #: The name of the row that was found to have it.
    holder: str | None


class Adoptable(NamedTuple):
    row: StoredRow
    day: date
    #: A day on which the series prints the row's number.
    printed: date


_LOGGED = "SELECT rowid, tenant, period, object, per_period, holder FROM logged WHERE"


class Ledger:
    def __init__(self) -> None:
        self._file = sqlite3.connect("")  # SQLite deletes this file when it is closed.
        self._file.executescript(_SCHEMA)
        self._run = self._file.execute

    def close(self) -> None:
        self._file.close()

    def add_change(self, tenant: str, change: dict[str, Any], *, early: bool) -> None:
        """`early`: the rows have not been read yet, so a number committed by now must have one."""
        action, place = change["action"], (tenant, change["series"])
        if action == "define":
            self._run("REPLACE INTO defined VALUES (?, ?, ?)", (*place, json.dumps(change)))
        elif action in _RELEASED:
            where = "tenant = ? AND series = ? AND period = ? AND counter = ?"
            self._run(f"DELETE FROM logged WHERE {where}", (*place, *_counter_of(change)))
        elif "counter" in change:
            state = "committed" if action in _COMMITTED else action
            ref, per_period = _text_of(change.get("object_ref")), change.get("per_period", False)
            values = (*place, *_counter_of(change), change["value"], state, ref, per_period, early)
            self._run("REPLACE INTO logged VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, NULL)", values)

    def add_rows(self, rows: Iterable[AppRow]) -> int:
        stored = (
            StoredRow(*row[:3], at_text(row.at), _text_of(row.object_ref), row.name) for row in rows
        )
        return self._file.executemany("INSERT INTO rows VALUES (?, ?, ?, ?, ?, ?)", stored).rowcount

    def rows(self) -> Iterator[StoredRow]:
        """Once all is added."""
        self._run("CREATE INDEX by_value ON logged (tenant, series, value)")
        self._run("CREATE INDEX by_object ON logged (object)")
        return map(StoredRow._make, self._run("SELECT * FROM rows"))

    def last_define(self, tenant: str, series: str) -> Define | None:
        query = "SELECT change FROM defined WHERE tenant = ? AND series = ?"
        found = self._run(query, (tenant, series)).fetchone()
        return msgspec.json.decode(found[0], type=Define) if found else None

    def printed_as(self, row: StoredRow) -> list[Logged]:
        found = self._run(f"{_LOGGED} tenant = ? AND series = ? AND value = ?", row[:3])
        return list(map(Logged._make, found))

    def of_object(self, row: StoredRow) -> list[tuple[str, str]]:
        """The tenant and the value of each committed number that is bound to the row's object."""
        query = "SELECT tenant, value FROM logged WHERE object = ? AND +state = 'committed'"
        return self._run(query, (row.object,)).fetchall()

    def note_holder(self, number: Logged, row: StoredRow) -> None:
        self._run("UPDATE logged SET holder = ? WHERE rowid = ?", (row.name, number.id))

    def note_stranger(self, row: StoredRow, period: str) -> str | None:
        """For a number that the log lacks. Returns the name of an earlier row with the same."""
        key = (*row[:3], period)
        where = "tenant = ? AND series = ? AND value = ? AND period = ?"
        if earlier := self._run(f"SELECT name FROM strangers WHERE {where}", key).fetchone():
            return str(earlier[0])
        self._run("INSERT INTO strangers VALUES (?, ?, ?, ?, ?)", (*key, row.name))
        return None

    def note_adoptable(self, found: Adoptable, counter: int) -> None:
        values = (*found.row, counter, found.day.toordinal(), found.printed.toordinal())
        self._run("INSERT INTO adoptable VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", values)

    def adoptable(self) -> Iterator[Adoptable]:
        """Each series' highest counters come first, so a run that is cut short repeats nothing."""
        query = "SELECT * FROM adoptable ORDER BY tenant, series, counter DESC"
        for *row, _, day, printed in self._run(query):
            yield Adoptable(StoredRow(*row), date.fromordinal(day), date.fromordinal(printed))

    def without_row(self) -> Iterator[tuple[str, str, str, str, str | None]]:
        """The tenant, series, period, value and object of each committed number that no row has."""
        return self._run(
            "SELECT tenant, series, period, value, object FROM logged WHERE early AND "
            "state = 'committed' AND holder IS NULL ORDER BY tenant, series, period, counter"
        )


def _counter_of(change: dict[str, Any]) -> tuple[str, int]:
    return change["period"], change["counter"]


def _text_of(ref: ObjectRef | None) -> str | None:
    return json.dumps(ref) if ref else None
