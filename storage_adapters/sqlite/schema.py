"""The tables of a sequencer database, and the check that a file is one."""

import sqlite3

from storage_adapters.errors import InvalidInput, require_known_format

APPLICATION_ID = 0x504C6F67  # "PLog"
SCHEMA_FORMAT = 1

_STATEMENTS = (
    """CREATE TABLE logs (
        id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, partitions INTEGER NOT NULL)""",
    """CREATE TABLE plog (
        log INTEGER NOT NULL, partition INTEGER NOT NULL, offset INTEGER NOT NULL,
        digest TEXT NOT NULL, event TEXT NOT NULL,
        PRIMARY KEY (log, partition, offset))""",
    """CREATE TABLE stores (
        id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, format INTEGER NOT NULL,
        partitions INTEGER)""",
    """CREATE TABLE checkpoints (
        store INTEGER NOT NULL, partition INTEGER NOT NULL, offset INTEGER NOT NULL,
        digest TEXT NOT NULL, position INTEGER NOT NULL, generation INTEGER NOT NULL,
        PRIMARY KEY (store, partition)) WITHOUT ROWID""",
    """CREATE TABLE state (
        store INTEGER NOT NULL, partition INTEGER NOT NULL, key TEXT NOT NULL,
        value BLOB NOT NULL, expires_ms INTEGER,
        PRIMARY KEY (store, partition, key)) WITHOUT ROWID""",
    """CREATE INDEX state_expiry ON state (store, partition, expires_ms)
        WHERE expires_ms IS NOT NULL""",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {SCHEMA_FORMAT}",
)


def has_schema(connection: sqlite3.Connection, address: str) -> bool:
    """True for a sequencer database and False for an empty one. Any other is refused."""
    application_id, version, tables = connection.execute(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)"
        " FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if application_id == APPLICATION_ID:
        require_known_format(address, version, SCHEMA_FORMAT)
        return True
    if application_id or tables:
        raise InvalidInput(
            f"{address} is another program's database; give the sequencer a file of its own"
        )
    return False


def create_schema(connection: sqlite3.Connection, address: str) -> None:
    if not has_schema(connection, address):  # Another process may have been quicker.
        for statement in _STATEMENTS:
            connection.execute(statement)
