"""The figures as the charts of the docs."""

from pathlib import Path
from statistics import median

import matplotlib
from matplotlib.figure import Figure

from benchmarks.tables import Samples
from benchmarks.throughput import CASES

_HOT_COUNTER = (
    "sqlite",
    "postgres",
    "kafka",
    "documents",
    "worker",
    "redis",
    "row_lock_64",
    "django",
)
_ONE_CALLER = ("sqlite_1", "postgres_1", "kafka_1", "worker_1", "redis_1", "row_lock_1", "django_1")
_OURS, _THEIRS = "#1f6feb", "#9aa4ae"


def draw(samples: Samples, folder: Path) -> None:
    charts = {
        "throughput.svg": ("Durable numbers a second: 64 callers, one counter", _HOT_COUNTER),
        "one-caller.svg": ("Durable numbers a second: one caller", (*_ONE_CALLER, "eventsourcing")),
    }
    for file, (title, names) in charts.items():
        _bars(title, {name: median(samples[name]) for name in names}, folder / file)


def _bars(title: str, rates: dict[str, float], file: Path) -> None:
    names = sorted(rates, key=rates.__getitem__)
    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(
        [CASES[name].work.replace("`", "") for name in names],
        [rates[name] for name in names],
        color=[_THEIRS if CASES[name].is_peer else _OURS for name in names],
    )
    axes.bar_label(bars, fmt="{:,.0f}", padding=3)
    axes.margins(x=0.1)
    axes.set(xticks=[], frame_on=False)
    axes.tick_params(length=0)
    figure.suptitle(f"{title} (peers in grey)")
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": file.name}):
        figure.savefig(file, metadata={"Date": None, "Creator": None})
