"""Tells a claims table from every other, also from a copy of it in another place.

A copy lacks the later claims. If it passed for the original, it would release their numbers.
"""

import json
import os
import socket
from typing import Any, NamedTuple
from uuid import uuid4

from sequencer.errors import NewerFormat, Unavailable, UsageError
from sequencer.orm.claims.rows import (
    TABLE,
    digest,
    insert,
    name_in_statement,
    new_row,
    quoted_name,
    unless_present,
)
from sequencer.orm.database import Database
from storage_adapters.clocks import monotonic

_FORMAT = 1
# The ID of the row that holds the table's random identity.
_ROW = "table"
# A standby that takes over shares the system identifier, and a server loaded from a dump does not.
_POSTGRES_SERVER = "(SELECT current_database() || system_identifier FROM pg_control_system())"
_POSTGRES_SCHEMA = (
    "(pg_identify_object_as_address(to_regclass('pg_class'), to_regclass(%s), 0)).object_names[1]"
)
_OTHER_SCHEMAS = """SELECT nspname,
        has_schema_privilege(relnamespace, 'USAGE') AND has_table_privilege(pg_class.oid, 'SELECT')
    FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
    WHERE relname = %s AND relkind = 'r' AND relpersistence <> 't' AND nspname <> %s"""
_SQLITE_FILE = "(SELECT file FROM pragma_database_list WHERE name = %s)"
# After so long a session notices that its table's identity or schema was changed.
_TRUSTED_SECONDS = 1.0
_THIS_RUN = uuid4().hex


class Identity(NamedTuple):
    #: What a reservation calls the table.
    name: str
    schema: str


class Sighting(NamedTuple):
    """What one statement shows of a table."""

    #: That of the identity row, if there is one.
    content: str | None
    schema: str
    #: The database and the server on PostgreSQL, the file on SQLite, and else the database.
    place: str
    isolation: str | None


def _sighting_columns(database: Database, schema: str | None) -> tuple[str, list[object]]:
    """The SQL that gives a `Sighting`, and its parameters."""
    content = f"(SELECT content FROM {name_in_statement(database, schema)} WHERE id = %s)"
    if database.dialect == "postgresql":
        columns = f"{content}, {_POSTGRES_SCHEMA}, {_POSTGRES_SERVER}, NULL"
        return columns, [_ROW, quoted_name(database, schema)]
    if database.dialect == "sqlite":
        return f"{content}, %s, {_SQLITE_FILE}, NULL", [_ROW, schema or "main", schema or "main"]
    isolation = "@@tx_isolation" if database.dialect == "mariadb" else "@@transaction_isolation"
    name = "COALESCE(%s, DATABASE())"
    return f"{content}, {name}, {name}, {isolation}", [_ROW, schema, schema]


def look_at(database: Database, schema: str | None) -> Sighting:
    columns, parameters = _sighting_columns(database, schema)
    return Sighting(*database.run(f"SELECT {columns}", *parameters)[0])


class RecentSighting:
    """Spares a busy PostgreSQL session the look at its table for every number.

    The table's OID shows when the session has changed its `search_path`.
    """

    def __init__(self) -> None:
        self._seen: Sighting | None = None
        self._of: tuple[object, int] | None = None
        self._until = 0.0

    def sighting(self, database: Database, schema: str | None, oid: int) -> Sighting:
        now, table = monotonic(), (database.session, oid)
        if self._seen and self._of == table and now < self._until:
            return self._seen
        seen = look_at(database, schema)
        self._seen = seen if identity_of(database, seen) else None
        self._of, self._until = table, now + _TRUSTED_SECONDS
        return seen


def identity_of(database: Database, seen: Sighting) -> Identity | None:
    """None until `store_identity` has run. On SQLite a table without the row has one too."""
    if seen.isolation == "READ-UNCOMMITTED":
        raise UsageError(
            "numbers need READ COMMITTED or above: under READ UNCOMMITTED, another "
            "transaction's document looks saved before it is"
        )
    if seen.content is None and database.dialect != "sqlite":
        return None
    stored = json.loads(seen.content) if seen.content else _new_content(database, seen)
    if stored["format"] > _FORMAT:
        raise NewerFormat(f"{TABLE} has format {stored['format']}: upgrade plog-sequencer")
    parts = [stored["identity"], seen.place]
    if database.dialect == "sqlite" and seen.place:
        parts.append(_inode(seen.place))  # A copy is another file, even at the same path.
    elif database.dialect == "postgresql":
        if "schema" not in stored:
            return None
        # Version 0.2 leaves the schema out, and must know the original by the same name as we do.
        if stored["schema"] != seen.schema:
            parts.append(seen.schema)
    return Identity(digest(*parts)[:32], seen.schema)


def store_identity(database: Database, schema: str | None) -> Identity:
    """Write the identity row, or complete the one that version 0.2 wrote."""
    seen = look_at(database, schema)
    table = name_in_statement(database, seen.schema)
    if seen.content is None:
        row = new_row(_ROW, "identity", _new_content(database, seen))
        database.run(f"{insert(table)} {unless_present(database)}", *row)
    elif identity := identity_of(database, seen):
        return identity
    else:
        stored = json.loads(seen.content)
        # Among copies from before the schema was recorded, nothing shows which is the original.
        original = None if _may_have_copy(database, seen.schema, stored) else seen.schema
        update = f"UPDATE {table} SET content = %s WHERE id = %s AND content = %s"
        database.run(update, json.dumps(stored | {"schema": original}), _ROW, seen.content)
    return store_identity(database, seen.schema)


def _new_content(database: Database, seen: Sighting) -> dict[str, Any]:
    if database.dialect == "sqlite":
        # It is not random, since the application's rollback would lose it.
        identity = digest(socket.gethostname(), seen.place or _THIS_RUN)[:32]
        return {"format": _FORMAT, "identity": identity}
    return {"format": _FORMAT, "identity": uuid4().hex, "schema": seen.schema}


def _may_have_copy(database: Database, schema: str, stored: dict[str, Any]) -> bool:
    for other, readable in database.run(_OTHER_SCHEMAS, TABLE, schema):
        if not readable or stored["identity"] in (look_at(database, other).content or ""):
            return True
    return False


def _inode(file: str) -> str:
    try:
        return str(os.stat(file).st_ino)
    except FileNotFoundError:
        raise Unavailable(f"the application's database {file} was moved or deleted") from None
