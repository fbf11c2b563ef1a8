"""The figures as the Markdown tables of docs/performance.md."""

import os
import platform
import sqlite3
from collections.abc import Iterable
from statistics import median
from typing import NamedTuple

from benchmarks import archiving, following, processes, transactions
from benchmarks.bench import Scale
from benchmarks.large_log import UNFLUSHED
from benchmarks.throughput import CASES, ROW_LOCK_CALLERS

#: Every measurement of each figure.
Samples = dict[str, list[float]]


class Comparison(NamedTuple):
    work: str
    figure: str
    yardstick: str
    unit: str = "/s"


def _comparisons(scale: Scale) -> list[Comparison]:
    events = f"{scale.size:,} events, against {scale.small_log:,}"
    workspaces = f"{scale.size:,} workspaces, against {scale.few_workspaces:,}"
    return [
        Comparison("`next`, one counter, SQLite", "sqlite", "row_lock_64"),
        Comparison("`next`, one counter, PostgreSQL", "postgres", "row_lock_64"),
        Comparison("`next`, one counter, Kafka and Redis", "kafka", "row_lock_64"),
        Comparison("`next`, 1,000 counters, SQLite", "sqlite_spread", "row_lock_spread"),
        Comparison("Gapless `documents.issue` with an object, SQLite", "documents", "row_lock_64"),
        Comparison("`next`, one caller, SQLite", "sqlite_1", "row_lock_1"),
        Comparison("One worker, command to reply", "worker", "row_lock_64"),
        Comparison("The same with 1,024 commands under way", "one_worker", "row_lock_64"),
        Comparison("Inserts at trust level 0, against level 2", "trust_0", "trust_2"),
        Comparison("Bare `Sequencer`, against cachetools", "bare_us", "cachetools_us", " µs"),
        Comparison("Rebuild, against reading the log", "rebuild", "read_loop"),
        Comparison("The same when the store is empty", "rebuild_lost", "read_loop"),
        Comparison(f"Restart with {events}", "restart", "restart_small", " ms"),
        Comparison(f"Peak memory with {workspaces}", "memory", "memory_small", " MB"),
        *(
            Comparison(
                f"Importing {scale.import_rows:,} {kind}, against issuing as many numbers",
                f"import_{kind}",
                f"issue_{kind}",
                " s",
            )
            for kind in ("counters", "documents")
        ),
    ]


def tables(samples: Samples, scale: Scale) -> dict[str, str]:
    figures = {name: median(values) for name, values in samples.items()}
    return {
        "run": _run(scale),
        "ratios": _ratios(figures, scale),
        "throughput": _throughput(figures, samples),
        "processes": process_table(figures),
        "following": following_table(figures),
        "transactions": transaction_table(figures),
        "pages": pages_table(figures),
        "large-log": _large_log(figures),
        "archive": archive_table(figures),
        "sizes": _sizes(figures),
        "million": _million(figures),
    }


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def _table(head: str, rows: Iterable[Iterable[object]]) -> str:
    columns = head.split(" | ")
    lines = [columns, ["---"] + ["---:"] * (len(columns) - 1), *(map(str, row) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _run(scale: Scale) -> str:
    return (
        f"{os.cpu_count()} cores ({platform.machine()}), {platform.system()}, Python "
        f"{platform.python_version()}, SQLite {sqlite3.sqlite_version}. Medians of {scale.rounds} "
        f"rounds of {scale.seconds:g} s; the large log has {scale.size:,} events."
    )


def _ratios(figures: dict[str, float], scale: Scale) -> str:
    rows = []
    for each in _comparisons(scale):
        ours, theirs = figures[each.figure], figures[each.yardstick]
        both = (_number(value) + each.unit for value in (ours, theirs))
        rows.append((each.work, *both, _number(ours / theirs)))
    return _table("Work | Measured | Yardstick | Ratio", rows)


def _throughput(figures: dict[str, float], samples: Samples) -> str:
    best = max((f"row_lock_{callers}" for callers in ROW_LOCK_CALLERS), key=figures.__getitem__)
    return _table(
        "Work | Callers | Counters | A second | Slowest and fastest round | p50, ms | p99, ms",
        (
            (
                case.work + (", at its best on one counter" if name == best else ""),
                *(f"{count:,}" for count in (case.callers, case.counters)),
                _number(figures[name]),
                f"{_number(min(samples[name]))} to {_number(max(samples[name]))}",
                *(_number(figures[f"{name}_{share}"]) for share in ("p50", "p99")),
            )
            for name, case in CASES.items()
        ),
    )


def process_table(figures: dict[str, float]) -> str:
    """The rows of blocking processes that were measured."""
    return _table(
        "Work | Processes | Counters | A second | Against the row lock | p50, ms | p99, ms"
        " | Least share",
        (
            (
                case.work,
                *(f"{count:,}" for count in (case.processes, case.counters)),
                _number(figures[name]),
                _number(figures[name] / figures[processes.yardstick(name)]),
                *(_number(figures[f"{name}_{part}"]) for part in ("p50", "p99", "least")),
            )
            for name, case in processes.CASES.items()
            if name in figures
        ),
    )


def following_table(figures: dict[str, float]) -> str:
    """The followers that were measured."""
    return _table(
        "Log | Partitions | Catching up, a second | Against the read loop | p50, ms | p99, ms"
        " | Idle, % of a core",
        (
            (
                case.work,
                case.partitions,
                _number(figures[name]),
                _number(figures[name] / figures[f"{name}_bare"]),
                *(_number(figures[f"{name}_{part}"]) for part in ("p50", "p99", "idle")),
            )
            for name, case in following.CASES.items()
            if name in figures
        ),
    )


def transaction_table(figures: dict[str, float]) -> str:
    """The rows of Django's transactions that were measured."""
    return _table(
        "Work | Held, ms | A second | Against django-sequences | p50, ms | p99, ms",
        (
            (
                case.work,
                str(case.hold_ms),
                _number(figures[name]),
                _number(figures[name] / figures[transactions.yardstick(name)]),
                *(_number(figures[f"{name}_{part}"]) for part in ("p50", "p99")),
            )
            for name, case in transactions.CASES.items()
            if name in figures
        ),
    )


def release_table(samples: Samples, released: Samples, version: str) -> str:
    """The rows that were measured in both the checkout and the release."""
    rows = []
    for name in released:
        ours, theirs = median(samples[name]), median(released[name])
        rows.append((name, _number(ours), _number(theirs), _number(ours / theirs)))
    return _table(f"A second | Checkout | Release {version} | Ratio", rows)


def pages_table(figures: dict[str, float]) -> str:
    large = f"{figures['pages_events']:,.0f}"
    rows = {
        "Numbers a second, without visitors": _number(figures["pages_alone"]),
        "With visitors, as a share of that": _number(figures["pages_share"]),
        "First visit to a tenant with 1,000 numbers": f"{_number(figures['pages_small_ms'])} ms",
        f"First visit to a tenant with {large}": f"{_number(figures['pages_first_ms'])} ms",
        "The next visit": f"{_number(figures['pages_again_ms'])} ms",
    }
    return _table("Work | Measured", rows.items())


def _large_log(figures: dict[str, float]) -> str:
    rows = {
        "Get by offset": f"{_number(figures['get'])} ms",
        "First": f"{_number(figures['first'])} ms",
        "Last": f"{_number(figures['last'])} ms",
        "A range of 100": f"{_number(figures['range'])} ms",
        "A scan of 10,000": f"{_number(figures['scan'])} ms",
        f"Restart that replays {UNFLUSHED:,} events": f"{_number(figures['restart'])} ms",
        "`verify`, with the store compared": f"{_number(figures['verify'])} events/s",
    }
    return _table("Work | Measured", rows.items())


def archive_table(figures: dict[str, float]) -> str:
    def column(kind: str) -> dict[str, str]:
        def of(name: str) -> float:
            return figures[f"archive_{kind}_{name}"]

        def at_both_sizes(name: str) -> str:
            return f"{_number(of(f'{name}_small'))} and {_number(of(name))}"

        return {
            "A lost store is back by replay, s": _number(of("replay_s")),
            "From a snapshot, s": _number(of("load_s")),
            "Times sooner": _number(of("replay_s") / of("load_s")),
            "The log, bytes an event": _number(of("log_bytes")),
            "The archive with two snapshots, bytes an event": _number(of("bytes")),
            "As a share of the log": _number(of("bytes") / of("log_bytes")),
            "The first run, events a second": _number(of("run_rate")),
            "Its peak memory at a tenth and at full size, MB": at_both_sizes("run_mb"),
            "The same for loading a snapshot, MB": at_both_sizes("load_mb"),
            f"A run with {archiving.FEW} new events at both sizes, ms": at_both_sizes("little_ms"),
        }

    columns = list(map(column, archiving.KINDS))
    rows = ((what, *(each[what] for each in columns)) for what in columns[0])
    return _table("What | `next` | Documents", rows)


def _sizes(figures: dict[str, float]) -> str:
    rows = {
        "SQLite, per event, log and store together": "sqlite_bytes",
        "Redis, per workspace with one sequence": "redis_workspace_bytes",
        "Redis, per event, for the WLog index": "redis_event_bytes",
        "Redis, per command of a worker: the index and a receipt": "redis_command_bytes",
        "Kafka, per command: the command": "kafka_commands_bytes",
        "Kafka, per command: the event": "kafka_plog_bytes",
        "Kafka, per command: the reply": "kafka_replies_bytes",
    }
    return _table("What | Bytes", ((what, f"{figures[name]:.0f}") for what, name in rows.items()))


def _million(figures: dict[str, float]) -> str:
    """A million commands a second, at the measured rate of a worker and the measured sizes."""
    workers = 1e6 / figures["one_worker"]
    log, index = figures["kafka_plog_bytes"], figures["redis_event_bytes"]
    traffic = log + figures["kafka_commands_bytes"] + figures["kafka_replies_bytes"]
    receipt = figures["redis_command_bytes"] - index
    archived = figures["archive_next_segment_bytes"]
    tb_a_day = 1e6 * 86_400 / 1e12
    rows = {
        "Workers, one core each, fully loaded": f"{workers:,.0f}",
        "Partitions, at two a worker": f"{2 * workers:,.0f}",
        "Written to Kafka, with three replicas": f"{3 * traffic:,.0f} MB/s",
        "The log with three replicas, trimmed to a day": f"{3 * log * tb_a_day:,.0f} TB",
        "The same, trimmed to an hour": f"{3 * log * tb_a_day / 24:,.1f} TB",
        "Growth of the archive, at least": f"{archived * tb_a_day:,.1f} TB a day",
        "Archive runs, one core each": f"{1e6 / figures['archive_next_run_rate']:,.0f}",
        "Store: the WLog index": f"{index * tb_a_day:,.1f} TB a day",
        "Store: receipts kept for 7 days": f"{7 * receipt * tb_a_day:,.0f} TB",
        "Store: receipts kept for 5 minutes": f"{300 * receipt / 1e3:,.0f} GB",
        "Store: 100 million workspaces": f"{figures['redis_workspace_bytes'] / 10:,.0f} GB",
    }
    return _table("Needs | Amount", rows.items())
