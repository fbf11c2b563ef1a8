"""`python -m simulation`. Exits with 1 if a promise was broken."""

import argparse
import gc
import sys
from concurrent.futures import ProcessPoolExecutor

from simulation.run import run_seed
from simulation.summary import Summary, run_seeds

_SEEDS_PER_BATCH = 100


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def _replay(seed: int) -> bool:
    outcome = run_seed(seed)
    print(*outcome.lines(), sep="\n")
    print(f"seed {seed}, trace {outcome.digest()}: {outcome.violation or 'no violation'}")
    return outcome.violation is None


def _explore(seeds: range, jobs: int) -> bool:
    batches = [seeds[at : at + _SEEDS_PER_BATCH] for at in range(0, len(seeds), _SEEDS_PER_BATCH)]
    total = Summary()
    # Collecting less often saves a tenth of the time.
    with ProcessPoolExecutor(jobs, initializer=gc.set_threshold, initargs=(100_000,)) as pool:
        for summary in pool.map(run_seeds, batches):
            total.add(summary)
            if sys.stderr.isatty():
                print(f"{total.seeds:,} of {len(seeds):,}", end="\r", file=sys.stderr)
    print(*total.lines(), sep="\n")
    return not total.violations


def main() -> int:
    parser = argparse.ArgumentParser(
        "python -m simulation", description="Run the engine under seeded faults."
    )
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("--seeds", type=positive, metavar="N", help="run N seeds and sum them up")
    what.add_argument("--seed", type=int, metavar="S", help="replay one seed with its trace")
    parser.add_argument("--first", type=int, default=0, metavar="S", help="the first seed (0)")
    parser.add_argument("--jobs", type=positive, default=1, metavar="J", help="processes (1)")
    options = parser.parse_args()
    if options.seed is not None:
        return 0 if _replay(options.seed) else 1
    return 0 if _explore(range(options.first, options.first + options.seeds), options.jobs) else 1


if __name__ == "__main__":
    sys.exit(main())
