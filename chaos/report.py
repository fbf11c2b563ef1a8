"""The results as Markdown."""

from collections.abc import Iterator, Sequence
from statistics import median

from chaos.stage import Result

_DEFINITION = (
    "The time to resume runs from the moment in the last column until every client process has "
    "had, in every partition, a number for a call that began after that moment."
)


def render(results: Sequence[Result], seed: int) -> str:
    numbers = sum(result.audit.acknowledged for result in results)
    violations = sum(result.audit.violations.total() for result in results)
    total = (
        f"Seed {seed}: {numbers:,} acknowledged numbers, {sum(map(_count_faults, results))} "
        f"faults, {violations:,} violations, {sum(r.seconds for r in results):.0f} s."
    )
    blocks = [
        "\n".join(_fault_table(results)),
        _DEFINITION,
        "\n".join(_stage_table(results)),
        "\n".join(map(_setup, results)),
        *(f"{r.stage.name}: {example}" for r in results for example in r.audit.examples),
        total,
    ]
    return "\n\n".join(blocks)


def _fault_table(results: Sequence[Result]) -> Iterator[str]:
    yield _row("Stage", "Fault", "Count", "Median to resume", "Worst", "Timed from")
    yield _row("---", "---", "--:", "--:", "--:", "---")
    for result in results:
        for fault in result.stage.faults:
            times = result.resumes[fault.name]
            figures = (len(times), f"{median(times):.2f} s", f"{max(times):.2f} s")
            yield _row(result.stage.name, fault.name, *figures, fault.timed_from)


def _stage_table(results: Sequence[Result]) -> Iterator[str]:
    counts = ("Faults", "Acknowledged", "Of them documents", "Logged, never told")
    yield _row("Stage", *counts, "Repeated", "Lost", "Other violations", "Errors seen by callers")
    yield _row("---", *["--:"] * 7, "---")
    for result in results:
        audit = result.audit
        repeated, lost = audit.violations["repeated"], audit.violations["lost"]
        figures = (
            *(_count_faults(result), audit.acknowledged, audit.documents, audit.untold),
            *(repeated, lost, audit.violations.total() - repeated - lost),
        )
        errors = ", ".join(f"{count:,} `{name}`" for name, count in sorted(result.errors.items()))
        yield _row(result.stage.name, *(f"{figure:,}" for figure in figures), errors or "none")


def _setup(result: Result) -> str:
    stage = result.stage
    return (
        f"- {stage.name}: {stage.description}; {stage.partitions} partitions; "
        f"{stage.clients} x {stage.callers_per_client} callers; {result.seconds:.0f} s."
    )


def _count_faults(result: Result) -> int:
    return sum(map(len, result.resumes.values()))


def _row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"
