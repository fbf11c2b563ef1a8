"""The name and the columns of the claims table, and how a row of any kind is inserted.

Each kind of row has its own `id`, and its own JSON in `content`:

- `claim`: the reservation's ID, with `tenant` and `object_ref`. The column `object_key` is their
  digest, so that an object has one claim. The ID is a UUID of version 8 if the number has a row in
  the fence, and of version 4 if release 0.2 made it.
- `tombstone`: the reservation's ID, with `tenant`.
- `lock`: `x` and a digest of tenant and series, with no fields.
- `number`: `u` and a digest of tenant, series, printed value and, where values repeat, period. It
  has `object_ref`, if the caller named one.
- `void`: `v` and a random part, with `tenant`, `series`, `period`, `value`, `reason` and `claim`.
- `identity`: `table`, with `format` and `identity`. On PostgreSQL it also has `schema`, in which
  the table keeps the name that release 0.2 knows it by.
"""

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
