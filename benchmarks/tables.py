"""All figures of a run, as Markdown tables. docs/performance.md shows a part of each."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from statistics import median
from typing import NamedTuple

from benchmarks import archiving, following, processes, transactions
from benchmarks.bench import Scale
from benchmarks.large_log import UNFLUSHED
from benchmarks.results import Samples, medians
from benchmarks.throughput import CASES, ROW_LOCK_CALLERS


class Table(NamedTuple):
    #: The columns' titles, with " | " between them.
    head: str
    #: The cells of each row, by the row's name.
    rows: Mapping[str, Sequence[str]]

    def only(self, rows: Iterable[str], without: Collection[str]) -> "Table":
        """These rows, without the columns of these titles."""
        kept = {n: title for n, title in enumerate(self.head.split(" | ")) if title not in without}
        cells = {name: [self.rows[name][n] for n in kept] for name in rows}
        return Table(" | ".join(kept.values()), cells)

    def __str__(self) -> str:
        rule = ["---"] + ["---:"] * self.head.count(" | ")
        lines = [[self.head], rule, *self.rows.values()]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)


class Comparison(NamedTuple):
    work: str
    figure: str
    yardstick: str
    unit: str = "/s"


def _comparisons(scale: Scale) -> list[Comparison]:
    events = f"{scale.size:,} events, against {scale.small_log:,}"
    workspaces = f"{scale.size:,} workspaces, against {scale.few_workspaces:,}"
    return [
        Comparison(
            "One worker with 1,024 callers, against the row lock with 64",
            "one_worker",
            "row_lock_64",
        ),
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


def tables(samples: Samples, scale: Scale) -> dict[str, Table]:
    figures = medians(samples)
    return {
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


def _ratios(figures: dict[str, float], scale: Scale) -> Table:
    rows = {}
    for each in _comparisons(scale):
        ours, theirs = figures[each.figure], figures[each.yardstick]
        both = (_number(value) + each.unit for value in (ours, theirs))
        rows[each.figure] = (each.work, *both, _number(ours / theirs))
    return Table("Work | Measured | Yardstick | Ratio", rows)


def best_row_lock(figures: dict[str, float]) -> str:
    """The name of the row lock's fastest row on one counter."""
    return max((f"row_lock_{callers}" for callers in ROW_LOCK_CALLERS), key=figures.__getitem__)


def _throughput(figures: dict[str, float], samples: Samples) -> Table:
    best = best_row_lock(figures)
    row_lock = {
        (case.callers, case.counters): figures[name]
        for name, case in CASES.items()
        if name.startswith("row_lock")
    }
    rows = {}
    for name, case in CASES.items():
        yardstick = row_lock.get((case.callers, case.counters))
        rows[name] = (
            case.work + (", at its best on one counter" if name == best else ""),
            *(f"{count:,}" for count in (case.callers, case.counters)),
            _number(figures[name]),
            _number(figures[name] / yardstick) if yardstick else "",
            f"{_number(min(samples[name]))} to {_number(max(samples[name]))}",
            *(_number(figures[f"{name}_{share}"]) for share in ("p50", "p99")),
        )
    return Table(
        "Work | Callers | Counters | A second | Against the row lock | Slowest and fastest round"
        " | p50, ms | p99, ms",
        rows,
    )


def process_table(figures: dict[str, float]) -> Table:
    """The rows of blocking processes that were measured."""
    return Table(
        "Work | Processes | Counters | A second | Against the row lock | p50, ms | p99, ms"
        " | Least share",
        {
            name: (
                case.work,
                *(f"{count:,}" for count in (case.processes, case.counters)),
                _number(figures[name]),
                _number(figures[name] / figures[processes.yardstick(name)]),
                *(_number(figures[f"{name}_{part}"]) for part in ("p50", "p99", "least")),
            )
            for name, case in processes.CASES.items()
            if name in figures
        },
    )


def following_table(figures: dict[str, float]) -> Table:
    """The followers that were measured."""
    return Table(
        "Log | Partitions | Catching up, a second | Against the read loop | p50, ms | p99, ms"
        " | Idle, % of a core",
        {
            name: (
                case.work,
                str(case.partitions),
                _number(figures[name]),
                _number(figures[name] / figures[f"{name}_bare"]),
                *(_number(figures[f"{name}_{part}"]) for part in ("p50", "p99", "idle")),
            )
            for name, case in following.CASES.items()
            if name in figures
        },
    )


def transaction_table(figures: dict[str, float]) -> Table:
    """The rows of Django's transactions that were measured."""
    return Table(
        "Work | Held, ms | A second | Against django-sequences | p50, ms | p99, ms",
        {
            name: (
                case.work,
                str(case.hold_ms),
                _number(figures[name]),
                _number(figures[name] / figures[transactions.yardstick(name)]),
                *(_number(figures[f"{name}_{part}"]) for part in ("p50", "p99")),
            )
            for name, case in transactions.CASES.items()
            if name in figures
        },
    )


def release_table(samples: Samples, released: Samples, version: str) -> Table:
    """The rows that were measured in both the checkout and the release."""
    rows = {}
    for name in released:
        ours, theirs = median(samples[name]), median(released[name])
        rows[name] = (name, _number(ours), _number(theirs), _number(ours / theirs))
    return Table(f"A second | Checkout | Release {version} | Ratio", rows)


def pages_table(figures: dict[str, float]) -> Table:
    def ms(visit: str) -> str:
        return f"{_number(figures[f'pages_{visit}_ms'])} ms"

    rows = {
        "alone": ("Numbers a second, without visitors", _number(figures["pages_alone"])),
        "share": ("Numbers a second with visitors, against none", _number(figures["pages_share"])),
        "small": ("First visit to a tenant with 1,000 numbers", ms("small")),
        "first": (
            f"First visit to a tenant with {figures['pages_events']:,.0f} numbers",
            ms("first"),
        ),
        "again": ("The next visit", ms("again")),
    }
    return Table("Work | Measured", rows)


def _large_log(figures: dict[str, float]) -> Table:
    timed = {
        "get": "Get by offset",
        "first": "First",
        "last": "Last",
        "range": "A range of 100",
        "scan": "A scan of 10,000",
        "restart": f"Restart that replays {UNFLUSHED:,} events",
    }
    rows = {name: (work, f"{_number(figures[name])} ms") for name, work in timed.items()}
    rows["verify"] = ("`verify`, with the store compared", f"{_number(figures['verify'])} events/s")
    return Table("Work | Measured", rows)


def archive_table(figures: dict[str, float]) -> Table:
    def of(name: str) -> list[str]:
        return [_number(figures[f"archive_{kind}_{name}"]) for kind in archiving.KINDS]

    def ratio(name: str, yardstick: str) -> list[str]:
        return [
            _number(figures[f"archive_{kind}_{name}"] / figures[f"archive_{kind}_{yardstick}"])
            for kind in archiving.KINDS
        ]

    def at_both_sizes(name: str) -> list[str]:
        pairs = zip(of(f"{name}_small"), of(name), strict=True)
        return [f"{small} and {large}" for small, large in pairs]

    rows = {
        "replay": ("A lost store is back by replay, s", *of("replay_s")),
        "load": ("From a snapshot, s", *of("load_s")),
        "sooner": ("Times sooner", *ratio("replay_s", "load_s")),
        "log_bytes": ("The log, bytes an event", *of("log_bytes")),
        "bytes": ("The archive with two snapshots, bytes an event", *of("bytes")),
        "share": ("As a share of the log", *ratio("bytes", "log_bytes")),
        "run_rate": ("The first run, events a second", *of("run_rate")),
        "run_mb": ("Its peak memory at a tenth and at full size, MB", *at_both_sizes("run_mb")),
        "load_mb": ("The same for loading a snapshot, MB", *at_both_sizes("load_mb")),
        "little": (
            f"A run with {archiving.FEW} new events at both sizes, ms",
            *at_both_sizes("little_ms"),
        ),
    }
    return Table("What | `next` | Documents", rows)


def _sizes(figures: dict[str, float]) -> Table:
    sizes = {
        "sqlite_bytes": "SQLite, per event, log and store together",
        "redis_workspace_bytes": "Redis, per workspace with one sequence",
        "redis_event_bytes": "Redis, per event, for the WLog index",
        "redis_command_bytes": "Redis, per command of a worker: the index and a receipt",
        "kafka_commands_bytes": "Kafka, per command",
        "kafka_plog_bytes": "Kafka, per event",
        "kafka_replies_bytes": "Kafka, per reply",
    }
    rows = {name: (what, f"{figures[name]:.0f}") for name, what in sizes.items()}
    return Table("What | Bytes", rows)


def _million(figures: dict[str, float]) -> Table:
    """A million commands a second, at the measured rate of a worker and the measured sizes."""
    workers = 1e6 / figures["one_worker"]
    log, index = figures["kafka_plog_bytes"], figures["redis_event_bytes"]
    traffic = log + figures["kafka_commands_bytes"] + figures["kafka_replies_bytes"]
    receipt = figures["redis_command_bytes"] - index
    archived = figures["archive_next_segment_bytes"]
    tb_a_day = 1e6 * 86_400 / 1e12
    rows = {
        "workers": ("Workers, one core each, fully loaded", f"{workers:,.0f}"),
        "partitions": ("Partitions, at two a worker", f"{2 * workers:,.0f}"),
        "traffic": ("Written to Kafka, with three replicas", f"{3 * traffic:,.0f} MB/s"),
        "log_day": (
            "The log with three replicas, trimmed to a day",
            f"{3 * log * tb_a_day:,.0f} TB",
        ),
        "log_hour": ("The same, trimmed to an hour", f"{3 * log * tb_a_day / 24:,.1f} TB"),
        "archive": ("Growth of the archive, at least", f"{archived * tb_a_day:,.1f} TB a day"),
        "runs": ("Archive runs, one core each", f"{1e6 / figures['archive_next_run_rate']:,.0f}"),
        "index": ("Store: the WLog index", f"{index * tb_a_day:,.1f} TB a day"),
        "receipts_week": ("Store: receipts kept for 7 days", f"{7 * receipt * tb_a_day:,.0f} TB"),
        "receipts_minutes": (
            "Store: receipts kept for 5 minutes",
            f"{300 * receipt / 1e3:,.0f} GB",
        ),
        "workspaces": (
            "Store: 100 million workspaces",
            f"{figures['redis_workspace_bytes'] / 10:,.0f} GB",
        ),
    }
    return Table("Needs | Amount", rows)
