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
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {SCHEMA_FORMAT}",
)
_STORE_TABLES = ("stores", "checkpoints", "state")
_STORE_STATEMENTS = (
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
        for statement in _STATEMENTS + _STORE_STATEMENTS:
            connection.execute(statement)


def has_store_tables(connection: sqlite3.Connection) -> bool:
    """Whether nothing that a store needs has been dropped."""
    return all(_exists(connection, name) for name in (*_STORE_TABLES, "state_expiry"))


def restore_store_tables(connection: sqlite3.Connection) -> None:
    """Remake all tables if one is missing: a checkpoint without values would repeat numbers."""
    if not has_store_tables(connection):
        for table in _STORE_TABLES:
            connection.execute(f"DROP TABLE IF EXISTS {table}")
        for statement in _STORE_STATEMENTS:
            connection.execute(statement)


def holds_log(connection: sqlite3.Connection) -> bool:
    """False for a file that holds only stores, and so can be made again."""
    return _exists(connection, "logs") and bool(
        connection.execute("SELECT 1 FROM logs LIMIT 1").fetchall()
    )


def recorded_name(connection: sqlite3.Connection, inode: str) -> bytes | None:
    """The path under which this very file, and not a copy of it, was last opened for writing."""
    if not _exists(connection, "opened_as"):
        return None
    rows = connection.execute("SELECT path FROM opened_as WHERE inode = ?", (inode,)).fetchall()
    return rows[0][0] if rows else None


def record_name(connection: sqlite3.Connection, inode: str, path: bytes) -> None:
    """Set what `recorded_name` returns."""
    connection.execute("CREATE TABLE IF NOT EXISTS opened_as (inode TEXT, path BLOB)")
    connection.execute("DELETE FROM opened_as")
    connection.execute("INSERT INTO opened_as VALUES (?, ?)", (inode, path))


def _exists(connection: sqlite3.Connection, name: str) -> bool:
    query = "SELECT 1 FROM sqlite_master WHERE name = ?"
    return bool(connection.execute(query, (name,)).fetchall())
