"""Adds up many seeds."""

from collections import Counter
from dataclasses import dataclass, field

from simulation.run import run_seed
from simulation.world import Fault

_VIOLATIONS_SHOWN = 20


@dataclass
class Summary:
    seeds: int = 0
    fired: Counter[Fault] = field(default_factory=Counter)
    tally: Counter[str] = field(default_factory=Counter)
    violations: dict[int, str] = field(default_factory=dict)

    def add(self, other: "Summary") -> None:
        self.seeds += other.seeds
        self.fired += other.fired
        self.tally += other.tally
        self.violations |= other.violations

    def lines(self) -> list[str]:
        shown = sorted(self.violations.items())[:_VIOLATIONS_SHOWN]
        return [
            "Faults fired",
            *(f"{self.fired[fault]:>13,}  {fault.replace('_', ' ')}" for fault in Fault),
            "Work done",
            *(f"{count:>13,}  {what}" for what, count in sorted(self.tally.items())),
            *(f"--seed {seed}: {text.splitlines()[-1][:200]}" for seed, text in shown),
            f"{self.seeds:,} seeds, {len(self.violations):,} with a violation",
        ]


def run_seeds(seeds: range) -> Summary:
    summary = Summary()
    for outcome in map(run_seed, seeds):
        violations = {outcome.seed: outcome.violation} if outcome.violation else {}
        summary.add(Summary(1, outcome.fired, outcome.tally, violations))
    return summary
