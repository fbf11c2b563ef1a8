"""The counters of a period that wait to be issued again."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from operator import itemgetter

_CHUNK = 512
_Chunk = tuple[int, ...]


class FreeCounters:
    """An immutable sorted set, stored as a plain list.

    Folds must not alter a value, and thousands of reservations may expire at once. So the counters
    are kept in chunks, and a change copies one chunk and shares the others.
    """

    __slots__ = ("_chunks",)

    def __init__(self, chunks: tuple[_Chunk, ...] = ()) -> None:
        self._chunks = chunks

    @staticmethod
    def of(ascending: Iterable[int]) -> "FreeCounters":
        counters = tuple(ascending)
        starts = range(0, len(counters), _CHUNK)
        return _from_chunks(tuple(counters[start : start + _CHUNK] for start in starts))

    def with_counter(self, counter: int) -> "FreeCounters":
        at, chunk, index = self._locate(counter)
        if chunk[index : index + 1] == (counter,):
            return self
        return self._replace(at, (*chunk[:index], counter, *chunk[index:]))

    def without(self, counter: int) -> "FreeCounters":
        at, chunk, index = self._locate(counter)
        if chunk[index : index + 1] != (counter,):
            return self
        return self._replace(at, chunk[:index] + chunk[index + 1 :])

    def above(self, counter: int) -> "FreeCounters":
        return FreeCounters.of(each for each in self if each > counter)

    def __contains__(self, counter: int) -> bool:
        _, chunk, index = self._locate(counter)
        return chunk[index : index + 1] == (counter,)

    def __getitem__(self, index: int) -> int:
        for counter in islice(self, index, None):
            return counter
        raise IndexError(index)

    def __iter__(self) -> Iterator[int]:
        return chain.from_iterable(self._chunks)

    def __len__(self) -> int:
        return sum(map(len, self._chunks))

    def __bool__(self) -> bool:
        return bool(self._chunks)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FreeCounters) and list(self) == list(other)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def _locate(self, counter: int) -> tuple[int, _Chunk, int]:
        """The number of the chunk where a counter belongs, that chunk, and the place in it."""
        if not self._chunks:
            return 0, (), 0
        at = bisect_left(self._chunks, counter, hi=len(self._chunks) - 1, key=itemgetter(-1))
        return at, self._chunks[at], bisect_left(self._chunks[at], counter)

    def _replace(self, at: int, chunk: _Chunk) -> "FreeCounters":
        parts = (chunk[: _CHUNK // 2], chunk[_CHUNK // 2 :]) if len(chunk) > _CHUNK else (chunk,)
        return _from_chunks(self._chunks[:at] + (parts if chunk else ()) + self._chunks[at + 1 :])


NONE_FREE = FreeCounters()


def _from_chunks(chunks: tuple[_Chunk, ...]) -> FreeCounters:
    """A field is left out of the stored value only if it is the very object that is its default."""
    return FreeCounters(chunks) if chunks else NONE_FREE
