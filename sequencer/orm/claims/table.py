"""The SQL for the claims table. Each framework declares the table in its own way."""

import hashlib
import json
import os
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple
from uuid import UUID, uuid4

from sequencer.errors import Busy, NewerFormat, UsageError
from sequencer.orm.database import Database
from storage_adapters.events.document_changes import ObjectRef

TABLE = "sequencer_claim"
_FORMAT = 1
# The ID of the row that tells this table from all others. It sorts after every claim's.
_IDENTITY = "table"
_INSERT = f"INSERT INTO {TABLE} (id, kind, content, object_key, created_ms) VALUES "
_INSERT += "(%s, %s, %s, %s, %s)"
_SELECT = f"SELECT id, kind, content, created_ms FROM {TABLE}"
_FILE = "SELECT file FROM pragma_database_list WHERE name = 'main'"
# Where the table is. A standby that takes over shares PostgreSQL's system identifier, and a server
# that is loaded from a dump does not. MariaDB and MySQL have nothing that tells those two apart.
_PLACE = {
    "postgresql": "(SELECT current_database() || system_identifier FROM pg_control_system())",
    "sqlite": f"({_FILE})",
    "mariadb": "DATABASE()",
    "mysql": "DATABASE()",
}
_ISOLATION = {"mariadb": "@@tx_isolation", "mysql": "@@transaction_isolation"}
_IDS_PER_STATEMENT = 500
_THIS_RUN = uuid4().hex


class Claim(NamedTuple):
    #: Also the ID of its reservation.
    id: UUID
    tenant: str
    #: The identity of its table.
    table: str


class Row(NamedTuple):
    id: UUID
    #: False for a tombstone.
    saved: bool
    tenant: str
    object_ref: ObjectRef | None
    created_ms: int


class ClaimsTable:
    def __init__(self, database: Database) -> None:
        self._run = database.run
        self._database = database
        self._sqlite = database.dialect == "sqlite"
        self._mysql = database.dialect in ("mariadb", "mysql")
        self._unless_present = (
            " ON DUPLICATE KEY UPDATE id = id" if self._mysql else " ON CONFLICT DO NOTHING"
        )
        # Under REPEATABLE READ, only a locking read sees a row that was committed a moment ago.
        self._latest = " LOCK IN SHARE MODE" if self._mysql else ""

    def identity(self) -> str:
        """What tells this table from any other, also from a copy in another place.

        The first call stores it. On SQLite the transaction must have written before.
        """
        if found := self._stored_identity():
            return found
        if self._sqlite:
            self.create_identity()
        else:
            # A reservation must not name an identity that is rolled back.
            self._commit_apart(_IDENTITY, ClaimsTable.create_identity)
        if found := self._stored_identity(self._latest):
            return found
        raise Busy(f"{TABLE} was set up after this transaction's snapshot; run it again", 0)

    def find_identity(self) -> str | None:
        """The same without writing. None if no reservation can name this table."""
        found = self._stored_identity()
        if self._sqlite and not found:
            return self._placed(*self._identity_of_file())
        return found

    def create_identity(self) -> None:
        identity = self._identity_of_file()[0] if self._sqlite else uuid4().hex
        content = {"format": _FORMAT, "identity": identity}
        self._insert(_IDENTITY, "identity", content, None, self._unless_present)

    def _stored_identity(self, lock: str = "") -> str | None:
        dialect = self._database.dialect
        columns = f"content, {_PLACE[dialect]}, {_ISOLATION.get(dialect, 'NULL')}"
        query = f"SELECT {columns} FROM {TABLE} WHERE id = %s{lock}"
        for content, place, isolation in self._run(query, _IDENTITY):
            found = json.loads(content)
            if found["format"] > _FORMAT:
                raise NewerFormat(f"{TABLE} has format {found['format']}: upgrade plog-sequencer")
            if isolation == "READ-UNCOMMITTED":
                raise UsageError(
                    "numbers need READ COMMITTED or above: under READ UNCOMMITTED, another "
                    "transaction's document looks saved before it is"
                )
            return self._placed(found["identity"], place)
        return None

    def _placed(self, identity: str, place: str) -> str:
        if self._sqlite and place:  # A copy is another file, even at the same path.
            return _short_digest(identity, place, str(os.stat(place).st_ino))
        return _short_digest(identity, place)

    def _identity_of_file(self) -> tuple[str, str]:
        """Not random: SQLite's one writer is the application, whose rollback would lose it."""
        [(file,)] = self._run(_FILE)
        return _short_digest(socket.gethostname(), file or _THIS_RUN), file

    def claim(self, new: UUID, tenant: str, ref: ObjectRef | None) -> UUID:
        """Insert a claim. If the object has one, perhaps after a wait, return that one's ID."""
        content = {"tenant": tenant, "object_ref": ref}
        if ref is None:
            self._insert(new.hex, "claim", content, None, "")
            return new
        key = _digest(tenant, *ref)
        self._insert(new.hex, "claim", content, key, self._unless_present)
        if self._mysql and self._has(new.hex):
            return new  # A locking read would also lock the gap where other claims go.
        for (found,) in self._run(
            f"SELECT id FROM {TABLE} WHERE object_key = %s{self._latest}", key
        ):
            return UUID(found)
        return self.claim(new, tenant, ref)  # The other was pruned just now.

    def name_object(self, claim: Claim, ref: ObjectRef) -> None:
        content = json.dumps({"tenant": claim.tenant, "object_ref": ref})
        self._run(f"UPDATE {TABLE} SET content = %s WHERE id = %s", content, claim.id.hex)

    def forget_object(self, claim_id: UUID) -> None:
        self._run(f"UPDATE {TABLE} SET object_key = NULL WHERE id = %s", claim_id.hex)

    def lock_series(self, tenant: str, series: str) -> None:
        """Wait for the series' row, and hold it until the transaction ends."""
        update = " ON CONFLICT (id) DO UPDATE SET kind = 'lock'"
        key = "x" + _digest(tenant, series)[:31]

        def lock(table: ClaimsTable) -> None:
            table._insert(key, "lock", {}, None, self._unless_present if self._mysql else update)

        if self._mysql and not self._has(key):
            # InnoDB deadlocks those who wait for a row whose insert is rolled back.
            self._commit_apart(key, lock)
        lock(self)

    def read(self, ids: Sequence[UUID]) -> dict[UUID, Row]:
        rows = [_row(*each) for each in self._for_ids(_SELECT, ids)]
        return {row.id: row for row in rows}

    def read_after(self, start: UUID, count: int) -> list[Row]:
        query = f"{_SELECT} WHERE id > %s AND id < %s ORDER BY id LIMIT {count:d}"
        return [_row(*each) for each in self._run(query, start.hex, _IDENTITY)]

    def delete(self, ids: Sequence[UUID]) -> None:
        self._for_ids(f"DELETE FROM {TABLE}", ids)

    def bury(self, claim: Claim, wait_seconds: float) -> Row | None:
        """Insert a tombstone unless the claim is there, and return whichever stands.

        Raises the driver's error if an open transaction holds the claim. Returns None if this is
        not the claim's table.
        """
        with self._database.transaction(), self._waiting_at_most(wait_seconds):
            if self.find_identity() != claim.table:
                return None
            content = {"tenant": claim.tenant, "object_ref": None}
            self._insert(claim.id.hex, "tombstone", content, None, self._unless_present)
            [found] = self._run(f"{_SELECT} WHERE id = %s{self._latest}", claim.id.hex)
        return _row(*found)

    @contextmanager
    def _waiting_at_most(self, seconds: float) -> Iterator[None]:
        """The connection may go back to the application's pool, so the limit must not stay."""
        if self._database.dialect == "postgresql":
            self._run(f"SET LOCAL lock_timeout = {round(seconds * 1000)}")
            yield
            return
        if self._sqlite:
            ask, change, limit = "PRAGMA busy_timeout", "PRAGMA busy_timeout", int(seconds * 1000)
        else:
            ask, change = "SELECT @@innodb_lock_wait_timeout", "SET innodb_lock_wait_timeout"
            limit = max(int(seconds), int(self._database.dialect == "mysql"))  # It has no 0.
        [(before,)] = self._run(ask)
        self._run(f"{change} = {limit}")
        try:
            yield
        finally:
            self._run(f"{change} = {before:d}")

    def _commit_apart(self, key: str, insert: Callable[["ClaimsTable"], None]) -> None:
        with self._database.another() as other, other.transaction():
            if not ClaimsTable(other)._has(key):  # Else an insert could wait for our own caller.
                insert(ClaimsTable(other))

    def _has(self, key: str) -> bool:
        return bool(self._run(f"SELECT 1 FROM {TABLE} WHERE id = %s", key))

    def _insert(
        self, key: str, kind: str, content: object, object_key: str | None, conflict: str
    ) -> None:
        # The JSON is ASCII, so no character set or collation can alter a tenant.
        now_ms = int(time.time() * 1000)
        self._run(_INSERT + conflict, key, kind, json.dumps(content), object_key, now_ms)

    def _for_ids(self, statement: str, ids: Sequence[UUID]) -> list[tuple[Any, ...]]:
        rows = []
        for start in range(0, len(ids), _IDS_PER_STATEMENT):
            keys = [each.hex for each in ids[start : start + _IDS_PER_STATEMENT]]
            rows += self._run(f"{statement} WHERE id IN ({', '.join(['%s'] * len(keys))})", *keys)
        return rows


def _row(key: str, kind: str, content: str, created_ms: int) -> Row:
    found = json.loads(content)
    ref = found["object_ref"] and tuple(found["object_ref"])
    return Row(UUID(key), kind == "claim", found["tenant"], ref, created_ms)


def _digest(*parts: str) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def _short_digest(*parts: str) -> str:
    return _digest(*parts)[:32]
