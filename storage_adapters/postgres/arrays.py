"""A `bytea[]` parameter, packed in one pass: psycopg spends far longer on each item of a list."""

from collections.abc import Sequence
from struct import Struct

from psycopg import postgres

_BYTEA = postgres.types["bytea"]
# Dimensions, whether there are nulls, the type of the items, their count and the first index.
_header = Struct("!iiIii").pack
_length = Struct("!i").pack


class ByteaArray:
    def __init__(self, items: Sequence[bytes]) -> None:
        body = b"".join([_length(len(item)) + item for item in items])
        self.packed = _header(1, 0, _BYTEA.oid, len(items), 1) + body
