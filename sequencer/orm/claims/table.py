"""The SQL for claims, tombstones and locks. Each framework declares the table in its own way."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from uuid import UUID

from sequencer.documents.operation import check_object_ref
from sequencer.errors import InvalidInput
from sequencer.orm.claims.identity import (
    Identity,
    RecentSighting,
    Sighting,
    identity_of,
    look_at,
    store_identity,
)
from sequencer.orm.claims.rows import (
    TABLE,
    digest,
    insert,
    name_in_statement,
    new_row,
    unless_present,
)
from sequencer.orm.database import Database
from storage_adapters.events.document_changes import ObjectRef

IDS_PER_STATEMENT = 150


class Claim(NamedTuple):
    #: Also the ID of its reservation.
    id: UUID
    tenant: str
    table: Identity


class Row(NamedTuple):
    #: False for a tombstone.
    saved: bool
    object_ref: ObjectRef | None = None


class ClaimsTable:
    """Once its schema is known, every statement names it: other sessions may look elsewhere."""

    def __init__(
        self, database: Database, schema: str | None = None, recent: RecentSighting | None = None
    ) -> None:
        self.database = database
        self._recent = recent or RecentSighting()
        self._run = database.run
        self._schema = schema or database.schema_of(TABLE)
        self._seen: Sighting | None = None
        self._unless_present = unless_present(database)
        #: Under REPEATABLE READ, only a locking read sees a row that was committed a moment ago.
        self.latest = "LOCK IN SHARE MODE" if database.is_mysql else ""

    @property
    def name(self) -> str:
        return name_in_statement(self.database, self._schema)

    def identity(self, wait_seconds: float) -> Identity:
        """Inside the application's transaction, after `claim`. The first call stores it."""
        database, seen = self.database, self._seen or look_at(self.database, self._schema)
        self._schema = seen.schema
        if seen.content and (identity := identity_of(database, seen)):
            return identity
        if database.dialect == "sqlite":  # It has one writer, and that is the application.
            return store_identity(database, seen.schema)

        def store(other: Database) -> Identity:
            with other.transaction():
                return store_identity(other, seen.schema)

        identity_of(database, seen)  # It refuses an unsafe isolation level.
        # A reservation must not name an identity that is rolled back.
        return database.apart(store, wait_seconds)

    def known_identity(self) -> Identity | None:
        """Without writing. None if it has not been stored yet."""
        return identity_of(self.database, look_at(self.database, self._schema))

    def find_identity(self) -> Identity | None:
        """Outside a transaction. None if no reservation can name this table."""
        seen = look_at(self.database, self._schema)
        self.database.end_reading()
        if (identity := identity_of(self.database, seen)) or seen.content is None:
            return identity
        with self.database.transaction():
            return store_identity(self.database, seen.schema)

    def claim(self, new: UUID, tenant: str, ref: ObjectRef | None) -> UUID:
        """Insert a claim. If the object has one, perhaps after a wait, return that one's ID."""
        key = ref and digest(tenant, *ref)
        row = new_row(new.hex, "claim", {"tenant": tenant, "object_ref": ref}, key)
        statement = f"{insert(self.name)} {self._unless_present}"
        if self.database.dialect == "postgresql":
            for (oid,) in self._run(f"{statement} RETURNING tableoid", *row):
                self._seen = self._recent.sighting(self.database, self._schema, oid)
                return new
        else:
            self._run(statement, *row)
            # A locking read would also lock the gap where other claims go.
            if key is None or self._has(new.hex):
                return new
        query = f"SELECT id FROM {self.name} WHERE object_key = %s {self.latest}"
        for (found,) in self._run(query, key):
            return UUID(found)
        return self.claim(new, tenant, ref)  # The other claim has lost its object just now.

    def name_object(self, claim: Claim, ref: ObjectRef) -> None:
        content = json.dumps({"tenant": claim.tenant, "object_ref": ref})
        self._run(f"UPDATE {self.name} SET content = %s WHERE id = %s", content, claim.id.hex)

    def forget_object(self, claim_id: UUID) -> None:
        self._run(f"UPDATE {self.name} SET object_key = NULL WHERE id = %s", claim_id.hex)

    def lock_series(self, tenant: str, series: str, wait_seconds: float) -> None:
        """Wait for the series' row, and hold it until the transaction ends."""
        key = _lock_key(tenant, series)
        row, statement = new_row(key, "lock", {}), insert(self.name)
        if not self.database.is_mysql:
            self._run(f"{statement} ON CONFLICT (id) DO UPDATE SET kind = 'lock'", *row)
            return

        def create(other: Database) -> None:
            with other.transaction():
                # An insert of a row that is there could wait for our own caller.
                if not ClaimsTable(other, self._schema)._has(key):
                    other.run(f"{statement} {self._unless_present}", *row)

        # InnoDB deadlocks those who wait for a row whose insert is rolled back.
        if not self._has(key):
            self.database.apart(create, wait_seconds)
        self._run(f"{statement} {self._unless_present}", *row)

    def require_unlocked(self, tenant: str, series: str) -> None:
        """Take the series' lock, or raise the driver's error at once. SQLite has no such call."""
        if self.database.dialect != "sqlite":
            query = f"SELECT 1 FROM {self.name} WHERE id = %s FOR UPDATE NOWAIT"
            # On MariaDB, a locking read of a row that is absent would lock the gap.
            if self._has(key := _lock_key(tenant, series)):
                self._run(query, key)

    def read(self, ids: Sequence[UUID], *, latest: bool = False) -> dict[UUID, Row]:
        rows = {}
        for start in range(0, len(ids), IDS_PER_STATEMENT):
            keys = [each.hex for each in ids[start : start + IDS_PER_STATEMENT]]
            where = f"WHERE id IN ({', '.join(['%s'] * len(keys))}) {self.latest if latest else ''}"
            query = f"SELECT id, kind, content FROM {self.name} {where}"
            for key, kind, content in self._run(query, *keys):
                rows[UUID(key)] = Row(kind == "claim", object_in(content))
        return rows

    def delete(self, key: str) -> None:
        self._run(f"DELETE FROM {self.name} WHERE id = %s", key)

    def bury(self, claims: Sequence[Claim], wait_seconds: float) -> dict[UUID, Row]:
        """Insert a tombstone for each claim that is not there, and return the rows that stand.

        Raises the driver's error if an open transaction holds one of the claims. Returns nothing
        if this is not their table.
        """
        database = self.database
        with database.transaction(), self._waiting_at_most(wait_seconds):
            if self.known_identity() != claims[0].table:
                return {}
            values: list[Any] = []
            for claim in sorted(claims):  # Two who bury the same claims then cannot deadlock.
                content = {"tenant": claim.tenant, "object_ref": None}
                values += new_row(claim.id.hex, "tombstone", content)
            self._run(f"{insert(self.name, len(claims))} {self._unless_present}", *values)
            return self.read([claim.id for claim in claims], latest=True)

    @contextmanager
    def _waiting_at_most(self, seconds: float) -> Iterator[None]:
        """The connection may go back to the application's pool, so the limit must not stay."""
        dialect = self.database.dialect
        if dialect == "postgresql":
            self._run(f"SET LOCAL lock_timeout = {round(seconds * 1000)}")
            yield
            return
        limits: tuple[int, ...]
        if dialect == "sqlite":
            ask, change = "PRAGMA busy_timeout", "PRAGMA busy_timeout = {:d}"
            limits = (int(seconds * 1000),)
        else:
            # The first is for rows, and the second for a table that waits to be altered.
            ask = "SELECT @@innodb_lock_wait_timeout, @@lock_wait_timeout"
            change = "SET innodb_lock_wait_timeout = {:d}, lock_wait_timeout = {:d}"
            limits = (max(int(seconds), int(dialect == "mysql")),) * 2  # MySQL has no 0.
        [before] = self._run(ask)
        self._run(change.format(*limits))
        with self.database.ending_with(lambda: self._run(change.format(*before))):
            yield

    def _has(self, key: str) -> bool:
        return bool(self._run(f"SELECT 1 FROM {self.name} WHERE id = %s", key))


def _lock_key(tenant: str, series: str) -> str:
    return "x" + digest(tenant, series)[:31]


def object_in(content: str) -> ObjectRef | None:
    return nameable(json.loads(content).get("object_ref"))


def nameable(ref: object) -> ObjectRef | None:
    """The reference, unless the log would refuse it, as it does an empty or a very long key."""
    if ref:
        with suppress(InvalidInput):
            return check_object_ref(ref)
    return None
