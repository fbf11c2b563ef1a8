"""State folded from events, in bounded memory: the rest spills into a temporary SQLite file."""

import sqlite3
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

from projections import fold
from projections.layout import Values, decode_value, encode_value
from sequencer.errors import StorageError
from storage_adapters.events.event import Event
from storage_adapters.ports import PAGE_ITEMS
from storage_adapters.sqlite.rows import chunks, fetch_page, insert_rows, placeholders

_MAX_VALUES = 20_000
_MAX_BYTES = 16 * 1024 * 1024
_PAGE = f"""SELECT key, coalesce(value, x'') FROM state WHERE key > ? AND key < ? AND stamp >= ?
    ORDER BY key LIMIT {PAGE_ITEMS}"""
_ABOVE_ALL = "\U0010ffff"


class _Spilled(dict[str, Any]):
    """An empty dictionary that sends the fold's look-ups to the file."""

    def __init__(self, load: Callable[[str], Any]) -> None:
        self._load = load

    def __missing__(self, key: str) -> Any:
        return self._load(key)


class Scratch:
    def __init__(self) -> None:
        # Without a name, SQLite makes a file in the temporary folder that even a kill removes.
        self._file = sqlite3.connect("")
        self._file.execute("PRAGMA journal_mode = OFF")
        self._file.execute(
            "CREATE TABLE state (key TEXT PRIMARY KEY, value BLOB, stamp INTEGER) WITHOUT ROWID"
        )
        self._changes: Values = {}
        self._spilled = _Spilled(self._load)
        self._size_bytes = 0
        self._stamp = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._file.close()
        if isinstance(error, sqlite3.Error):
            raise StorageError(
                f"a scratch file failed ({error}); set TMPDIR to a folder with room for the store"
            ) from None

    def get(self, key: str) -> Any:
        return self._changes[key] if key in self._changes else self._load(key)

    def put(self, key: str, value: Any) -> None:
        self._changes[key] = value

    def apply(self, event: Event) -> None:
        fold.apply(event, self._spilled, self._changes)

    def spill_if_large(self, size_bytes: int) -> None:
        """Call after each page of changes, with its size."""
        self._size_bytes += size_bytes
        if len(self._changes) > _MAX_VALUES or self._size_bytes > _MAX_BYTES:
            self._spill()

    def begin_recent(self) -> None:
        """What changes from here on is `recent`."""
        self._spill()
        self._stamp = 1

    def encoded(self, keys: Sequence[str]) -> dict[str, bytes]:
        """The values of those keys that exist, as a store would hold them."""
        self._spill()
        found: dict[str, bytes] = {}
        for chunk in chunks(keys):
            marks = placeholders(chunk)
            query = f"SELECT key, value FROM state WHERE key IN ({marks}) AND value NOTNULL"
            found.update(self._file.execute(query, chunk))
        return found

    def pages(self, prefix: str = "", *, recent: bool = False) -> Iterator[list[str]]:
        """The keys in order, deleted ones included. Changes between pages are allowed."""
        after = prefix
        while True:
            self._spill()
            rows = fetch_page(self._file.execute(_PAGE, (after, prefix + _ABOVE_ALL, recent)))
            if not rows:
                return
            after = rows[-1][0]
            yield [key for key, _ in rows]

    def keys(self, prefix: str) -> Iterator[str]:
        for page in self.pages(prefix):
            yield from page

    def load(self, values: dict[str, bytes]) -> None:
        """Take in values as a store holds them, before any event is applied."""
        rows = [(key, bytearray(data)) for key, data in values.items()]
        insert_rows(self._file, "REPLACE INTO state", "(?, ?, 0)", rows)

    def items(self) -> Iterator[tuple[str, bytes]]:
        """Every value as a store would hold it, in the order of the keys."""
        self._spill()
        return self._file.execute("SELECT key, value FROM state WHERE value NOTNULL ORDER BY key")

    def _load(self, key: str) -> Any:
        row = self._file.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone()
        return None if row is None or row[0] is None else decode_value(key, row[0])

    def _spill(self) -> None:
        rows = [(key, encode_value(value)) for key, value in self._changes.items()]
        insert_rows(self._file, "REPLACE INTO state", f"(?, ?, {self._stamp:d})", rows)
        self._changes = {}
        self._size_bytes = 0
