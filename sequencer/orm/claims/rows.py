"""The name and the columns of the claims table, and how a row of any kind is inserted."""

import hashlib
import json
import time

from sequencer.orm.database import Database

TABLE = "sequencer_claim"


def quoted_name(database: Database, schema: str | None) -> str:
    if schema is None:
        return TABLE
    quote = "`" if database.is_mysql else '"'
    return f"{quote}{schema.replace(quote, 2 * quote)}{quote}.{TABLE}"


def name_in_statement(database: Database, schema: str | None) -> str:
    return quoted_name(database, schema).replace("%", "%%")


def new_row(key: str, kind: str, content: object, object_key: str | None = None) -> list[object]:
    # The JSON is ASCII, so no character set or collation can alter a tenant.
    return [key, kind, json.dumps(content), object_key, int(time.time() * 1000)]


def insert(table: str, count: int = 1) -> str:
    """The statement that takes so many of `new_row` as its parameters."""
    values = ", ".join(["(%s, %s, %s, %s, %s)"] * count)
    return f"INSERT INTO {table} (id, kind, content, object_key, created_ms) VALUES {values}"


def unless_present(database: Database) -> str:
    """The end of an insert that waits for a rival's transaction, and leaves the rival's row."""
    return "ON DUPLICATE KEY UPDATE id = id" if database.is_mysql else "ON CONFLICT DO NOTHING"


def digest(*parts: str) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()
