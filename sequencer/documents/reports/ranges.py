"""A set of whole numbers, kept as runs, so that a billion in a row cost as little as one."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from itertools import pairwise

#: The first and the last number of a run.
Run = tuple[int, int]


class Ranges:
    def __init__(self, runs: Iterable[Run] = ()) -> None:
        self.runs: list[Run] = []
        for first, last in runs:
            self.add(first, last)

    def add(self, first: int, last: int) -> None:
        runs = self.runs
        start = bisect_left(runs, first - 1, key=lambda run: run[1])
        stop = bisect_right(runs, last + 1, key=lambda run: run[0])
        if start < stop:
            first, last = min(first, runs[start][0]), max(last, runs[stop - 1][1])
        runs[start:stop] = [(first, last)]

    def remove(self, first: int, last: int) -> None:
        runs = self.runs
        start = bisect_left(runs, first, key=lambda run: run[1])
        stop = bisect_right(runs, last, key=lambda run: run[0])
        if start < stop:
            ends = [(runs[start][0], first - 1), (last + 1, runs[stop - 1][1])]
            runs[start:stop] = [(low, high) for low, high in ends if low <= high]

    def __contains__(self, number: int) -> bool:
        at = bisect_left(self.runs, number, key=lambda run: run[1])
        return at < len(self.runs) and self.runs[at][0] <= number

    def gaps(self) -> list[Run]:
        return [(low[1] + 1, high[0] - 1) for low, high in pairwise(self.runs)]
