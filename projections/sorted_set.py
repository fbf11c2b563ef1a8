"""The set that holds a period's spans, and its counters that wait to be issued again."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import chain
from operator import itemgetter
from typing import Any, Generic, TypeVar

_CHUNK = 512

T = TypeVar("T", bound=int | tuple[int, int])


class SortedSet(Generic[T]):
    """An immutable sorted set, stored as a plain list.

    Folds must not alter a value, yet thousands of reservations may expire at once, and an import
    may have as many gaps. So the items are kept in chunks, and a change copies one chunk and shares
    the others.
    """

    __slots__ = ("_chunks",)

    def __init__(self, chunks: tuple[tuple[T, ...], ...] = ()) -> None:
        self._chunks = chunks

    def with_item(self, item: T) -> "SortedSet[T]":
        at, chunk, index = self._locate(item)
        if chunk[index : index + 1] == (item,):
            return self
        return self._replace(at, (*chunk[:index], item, *chunk[index:]))

    def without(self, item: T) -> "SortedSet[T]":
        at, chunk, index = self._locate(item)
        if chunk[index : index + 1] != (item,):
            return self
        return self._replace(at, chunk[:index] + chunk[index + 1 :])

    def last(self) -> T | None:
        return self._chunks[-1][-1] if self._chunks else None

    def with_last_raised(self, to: T) -> "SortedSet[T]":
        """Replace the last item without a search: nearly every new number extends the last span."""
        return SortedSet((*self._chunks[:-1], (*self._chunks[-1][:-1], to)))

    def at_least(self, item: T) -> Iterator[T]:
        """The items from `item` upwards, lowest first."""
        at, chunk, index = self._locate(item)
        return chain(chunk[index:], *self._chunks[at + 1 :])

    def below(self, item: T) -> Iterator[T]:
        """The items below `item`, highest first."""
        at, chunk, index = self._locate(item)
        return chain.from_iterable(each[::-1] for each in (chunk[:index], *self._chunks[:at][::-1]))

    def __contains__(self, item: T) -> bool:
        _, chunk, index = self._locate(item)
        return chunk[index : index + 1] == (item,)

    def __iter__(self) -> Iterator[T]:
        return chain.from_iterable(self._chunks)

    def __len__(self) -> int:
        return sum(map(len, self._chunks))

    def __bool__(self) -> bool:
        return bool(self._chunks)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SortedSet) and list(self) == list(other)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __repr__(self) -> str:
        return f"sorted_set({list(self)})"

    def _locate(self, item: T) -> tuple[int, tuple[T, ...], int]:
        """The number of the chunk where an item belongs, that chunk, and the place in it."""
        if not self._chunks:
            return 0, (), 0
        at = bisect_left(self._chunks, item, hi=len(self._chunks) - 1, key=itemgetter(-1))
        return at, self._chunks[at], bisect_left(self._chunks[at], item)

    def _replace(self, at: int, chunk: tuple[T, ...]) -> "SortedSet[T]":
        parts = (chunk[: _CHUNK // 2], chunk[_CHUNK // 2 :]) if len(chunk) > _CHUNK else (chunk,)
        chunks = self._chunks[:at] + (parts if chunk else ()) + self._chunks[at + 1 :]
        return SortedSet(chunks) if chunks else EMPTY


#: Every empty set is this object, since msgspec omits a field only if it is the default itself.
EMPTY: SortedSet[Any] = SortedSet()


def sorted_set(ascending: Iterable[T]) -> SortedSet[T]:
    items = tuple(ascending)
    chunks = tuple(items[start : start + _CHUNK] for start in range(0, len(items), _CHUNK))
    return SortedSet(chunks) if chunks else EMPTY
