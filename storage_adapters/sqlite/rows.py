"""Reads and writes many rows in bounded steps."""

import sqlite3
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, TypeVar

from storage_adapters.ports import PAGE_BYTES

T = TypeVar("T")

_ROWS_PER_STATEMENT = 128


def chunks(items: Sequence[T]) -> Iterator[Sequence[T]]:
    for start in range(0, len(items), _ROWS_PER_STATEMENT):
        yield items[start : start + _ROWS_PER_STATEMENT]


def placeholders(items: Sequence[object]) -> str:
    return ",".join("?" * len(items))


def insert_rows(
    connection: sqlite3.Connection, statement: str, row: str, rows: Sequence[Sequence[Any]]
) -> None:
    """Insert many rows per statement: `executemany` would fight for the GIL after each one.

    The driver binds a `bytearray` far faster than `bytes` or None.
    """
    for chunk in chunks(rows):
        values = ",".join([row] * len(chunk))
        connection.execute(f"{statement} VALUES {values}", list(chain.from_iterable(chunk)))


def fetch_page(cursor: sqlite3.Cursor) -> list[Any]:
    """Rows until their last column adds up to a page's worth of bytes."""
    rows, size = [], 0
    for row in cursor:
        rows.append(row)
        size += len(row[-1])
        if size >= PAGE_BYTES:
            break
    cursor.close()
    return rows
