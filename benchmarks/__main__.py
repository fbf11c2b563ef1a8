"""Runs every benchmark in turn, prints all figures, and rewrites those of the docs."""

import argparse
import asyncio
import logging
import sys
from collections import defaultdict
from collections.abc import Callable, Coroutine, Iterator
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

from benchmarks import (
    archiving,
    bare,
    following,
    large_log,
    manual,
    memory,
    moving_in,
    pages,
    processes,
    sizes,
    throughput,
    transactions,
)
from benchmarks.bench import Bench, Scale, set_up
from benchmarks.load import Sample
from benchmarks.release import VERSION, Release
from benchmarks.results import FILE_NAME, Results, Samples, medians, this_machine
from benchmarks.tables import (
    archive_table,
    following_table,
    pages_table,
    process_table,
    release_table,
    tables,
    transaction_table,
)

# Each takes a minute or more, and they vary little.
_MAX_LONG_ROUNDS = 3
_ONCE = ("import", "archive")
#: The rows whose figure of the same name is a rate, and so can be set beside a release's.
_RATES = {*throughput.CASES, *processes.CASES, *following.CASES, *transactions.CASES}

Step = Coroutine[None, None, list[Sample]]
_ROWS: dict[str, Callable[[Bench], Step]] = {
    **{name: partial(throughput.measure, name=name) for name in throughput.CASES},
    **{name: partial(processes.measure, name=name) for name in processes.CASES},
    **{name: partial(following.measure, name=name) for name in following.CASES},
    **{name: partial(transactions.measure, name=name) for name in transactions.CASES},
    "bare": bare.measure,
    "import": moving_in.measure,
    "pages": pages.measure,
    "archive": archiving.measure,
}


def _choose(patterns: list[str]) -> list[str]:
    """The rows that match, and the peer beside each row of processes."""
    chosen = {name for name in _ROWS for pattern in patterns if fnmatchcase(name, pattern)}
    chosen |= {processes.yardstick(name) for name in chosen if name in processes.CASES}
    chosen |= {transactions.yardstick(name) for name in chosen if name in transactions.CASES}
    return [name for name in _ROWS if name in chosen]


def _steps(bench: Bench, chosen: list[str], release: Release | None) -> Iterator[Step]:
    scale = bench.scale
    for number in range(scale.rounds):
        for name in chosen or _ROWS:
            if chosen or number == 0 or name not in _ONCE:
                yield _ROWS[name](bench)
        if release:
            yield release.measure([name for name in chosen or _ROWS if name in _RATES], scale)
    if chosen:
        return
    yield sizes.measure(bench)
    small, large = (asyncio.run(large_log.fill(bench, n)) for n in (scale.small_log, scale.size))
    for _ in range(min(scale.rounds, _MAX_LONG_ROUNDS)):
        yield large_log.measure(small, large)
        yield memory.measure(bench.urls("sqlite")[0], scale.few_workspaces, "memory_small")
        yield memory.measure(bench.urls("sqlite")[0], scale.size, "memory")


def _report(results: Results, folder: Path) -> None:
    for table in tables(results.samples, results.scale).values():
        print(table, end="\n\n")
    manual.write(results, folder)


def _print(samples: Samples, chosen: list[str]) -> None:
    figures = medians(samples)
    if any(name in processes.CASES for name in chosen):
        print(process_table(figures))
    if any(name in transactions.CASES for name in chosen):
        print(transaction_table(figures))
    if any(name in following.CASES for name in chosen):
        print(following_table(figures))
    if "archive" in chosen:
        print(archive_table(figures))
    if "pages" in chosen:
        print(pages_table(figures))
    for name in chosen:
        if name in throughput.CASES:
            print(f"{name}: {figures[name]:,.0f} a second, p99 {figures[f'{name}_p99']:.2f} ms")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "rows", nargs="*", help="run only these, such as sqlite_16x1 or '*x1000', and write nothing"
    )
    usual = Scale()
    parser.add_argument("--rounds", type=int, default=usual.rounds)
    parser.add_argument("--seconds", type=float, default=usual.seconds, help="of each round")
    parser.add_argument("--size", type=int, default=usual.size, help="events and workspaces")
    parser.add_argument(
        "--into",
        type=Path,
        default=manual.DOCS,
        help=f"the folder for page, charts and {FILE_NAME}",
    )
    parser.add_argument(
        "--saved",
        type=Path,
        metavar="FILE",
        help=f"measure nothing, and report the {FILE_NAME} of an earlier run",
    )
    parser.add_argument(
        "--release",
        action="store_true",
        help=f"after each round, run the same rows of release {VERSION}, and print both",
    )
    options = parser.parse_args()
    scale = Scale(options.rounds, options.seconds, options.size)
    if scale.rounds < 1 or scale.seconds <= 0 or scale.size < 10_000 or not options.into.is_dir():
        parser.error("needs a round, some seconds, a size of 10000 or more, and an existing folder")
    if options.saved:
        if options.rows or options.release or not options.saved.is_file():
            parser.error("--saved needs an existing file, and takes neither rows nor --release")
        _report(Results.load(options.saved), options.into)
        return
    for pattern in options.rows:
        if not _choose([pattern]):
            parser.error(f"no row matches {pattern!r}; the rows are {', '.join(_ROWS)}")
    chosen = _choose(options.rows)
    logging.disable(logging.WARNING)  # Those about one broker and trust level 2 are expected.
    samples: Samples = defaultdict(list)
    with set_up(scale) as bench:
        release = Release(bench.folder / "release") if options.release else None
        for step in _steps(bench, chosen, release):
            found = asyncio.run(step)
            for name, value in found:
                samples[name].append(value)
            print(*(f"{name} {value:,.2f}" for name, value in found), sep=", ", file=sys.stderr)
        results = Results(this_machine(), scale, samples)
        if not chosen:
            # Saved first, so that a fault in stopping the servers or in the report costs no run.
            results.save(options.into)
    if chosen:
        _print(samples, chosen)
    else:
        _report(results, options.into)
    if release:
        print(release_table(samples, release.samples, VERSION))


if __name__ == "__main__":
    main()
