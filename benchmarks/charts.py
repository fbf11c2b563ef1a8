"""The figures as the charts of the docs."""

from pathlib import Path
from statistics import median

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.results import Samples

#: The figure behind each label. The first is the row lock, against which the others are given.
Bars = dict[str, str]

_ROW_LOCK = "Row lock, PostgreSQL"
_PANELS: dict[str, Bars] = {
    "16 blocking processes, one counter": {
        _ROW_LOCK: "row_lock_16x1",
        "SQLite": "sqlite_16x1",
        "PostgreSQL": "postgres_16x1",
        "Shared writer on SQLite": "shared_sqlite_16x1",
        "Shared writer on PostgreSQL": "shared_postgres_16x1",
    },
    "One process, 64 tasks, one counter": {
        _ROW_LOCK: "row_lock_64",
        "SQLite": "sqlite",
        "PostgreSQL": "postgres",
        "Kafka, no fsync": "kafka",
    },
    "16 blocking processes, 1,000 counters": {
        _ROW_LOCK: "row_lock_16x1000",
        "SQLite": "sqlite_16x1000",
        "PostgreSQL": "postgres_16x1000",
        "Shared writer on SQLite": "shared_sqlite_16x1000",
        "Shared writer on PostgreSQL": "shared_postgres_16x1000",
    },
    "One process, 64 tasks, 1,000 counters": {
        _ROW_LOCK: "row_lock_spread",
        "SQLite": "sqlite_spread",
    },
}
_ONE_CALLER: Bars = {
    _ROW_LOCK: "row_lock_1",
    "django-sequences": "django_1",
    "Redis INCR": "redis_1",
    "eventsourcing, SQLite": "eventsourcing",
    "SQLite": "sqlite_1",
    "PostgreSQL": "postgres_1",
    "Kafka, no fsync": "kafka_1",
    "Kafka worker, no fsync": "worker_1",
}
_PEERS = {_ROW_LOCK, "django-sequences", "Redis INCR", "eventsourcing, SQLite"}
_OURS, _THEIRS = "#1f6feb", "#9aa4ae"


def draw(samples: Samples, folder: Path) -> None:
    _chart(_PANELS, samples, folder / "throughput.svg")
    _chart({"One caller": _ONE_CALLER}, samples, folder / "one-caller.svg")


def _chart(panels: dict[str, Bars], samples: Samples, file: Path) -> None:
    columns = min(len(panels), 2)
    rows = len(panels) // columns
    height = max(map(len, panels.values()))
    figure = Figure(figsize=(10, 0.7 + rows * (0.5 + 0.3 * height)), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes, (title, bars) in zip(grid.flat, panels.items(), strict=True):
        _panel(axes, {label: median(samples[name]) for label, name in bars.items()})
        axes.set_title(title, loc="left", fontsize="medium", fontweight="bold")
        axes.set_ylim(height - 0.5, -0.5)
    figure.suptitle("Numbers a second, and the ratio to the row lock (peers in grey)")
    if len(panels) > 1:
        figure.supxlabel("Each panel has its own scale.", fontsize="small")
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": file.name}):
        figure.savefig(file, metadata={"Date": None, "Creator": None})


def _panel(axes: Axes, rates: dict[str, float]) -> None:
    colours = [_THEIRS if label in _PEERS else _OURS for label in rates]
    bars = axes.barh(list(rates), list(rates.values()), color=colours)
    row_lock, *others = rates.values()
    labels = [f"{row_lock:,.0f}", *(f"{rate:,.0f} ({rate / row_lock:.2g}x)" for rate in others)]
    axes.bar_label(bars, labels, padding=3)
    axes.set(xticks=[], frame_on=False, xlim=(0, 1.5 * max(rates.values())))
    axes.tick_params(length=0)
