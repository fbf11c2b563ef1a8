"""Writes docs/performance.md, with the rows and columns that help a user to choose or to size."""

from pathlib import Path

from benchmarks import charts
from benchmarks.results import Results, medians
from benchmarks.tables import best_row_lock, tables

DOCS = Path(__file__).parents[1] / "docs"
_LEFT_OUT_COLUMNS = {
    "Slowest and fastest round",
    "p50, ms",
    "Least share",
    "Partitions",
    "Against the read loop",
}


def _rows(results: Results) -> dict[str, str]:
    """The names of the rows that the page shows of each table, in the page's order."""
    best = best_row_lock(medians(results.samples))
    return {
        "processes": """
            row_lock_1x1 sqlite_1x1 shared_sqlite_1x1
            row_lock_16x1 sqlite_16x1 postgres_16x1 shared_sqlite_16x1 shared_postgres_16x1
            server_postgres_16x1
            row_lock_16x1000 postgres_16x1000 shared_postgres_16x1000
            row_lock_16x1_working postgres_16x1_working shared_postgres_16x1_working""",
        "transactions": """
            django_sequences_10ms django_claims_10ms django_shared_10ms
            django_sequences_0ms django_claims_0ms django_shared_0ms""",
        "throughput": f"{best} row_lock_64 redis sqlite postgres kafka documents worker one_worker",
        "ratios": "trust_0 rebuild restart memory import_counters import_documents",
        "following": "follow_sqlite follow_postgres follow_kafka",
        "pages": "share first",
        "large-log": "get scan verify",
        "archive": "replay load log_bytes bytes run_rate",
        "sizes": """
            sqlite_bytes redis_workspace_bytes redis_event_bytes redis_command_bytes
            kafka_commands_bytes kafka_plog_bytes kafka_replies_bytes""",
        "million": "workers traffic log_day archive index receipts_week receipts_minutes",
    }


def write(results: Results, folder: Path) -> None:
    """Replace what stands between each `<!-- name -->` and its `<!-- end -->`, and the charts."""
    scale, whole = results.scale, tables(results.samples, results.scale)
    parts = {
        name: str(whole[name].only(rows.split(), without=_LEFT_OUT_COLUMNS))
        for name, rows in _rows(results).items()
    }
    parts["run"] = (
        f"{results.machine}. Medians of {scale.rounds} rounds of {scale.seconds:g} s; "
        f"the large log has {scale.size:,} events."
    )
    page = (DOCS / "performance.md").read_text("utf-8")
    for name, text in parts.items():
        before, start, rest = page.partition(f"<!-- {name} -->\n")
        page = f"{before}{start}{text}\n{rest[rest.index('<!-- end -->') :]}"
    (folder / "performance.md").write_text(page, "utf-8")
    charts.draw(results.samples, folder)
