"""Inflict faults on private servers under load, then audit the log against what clients were told.

The seed fixes the calls, the order of the faults and their victims, but not the timing.
Progress goes to stderr, and the report to stdout. Exit 1 is a failed run, and 2 a failed setup.
"""

import argparse
import signal
import sys
from functools import partial

from chaos.failure import Failure
from chaos.on_application import OnDjango, OnSqlalchemy
from chaos.on_archive import OnArchive
from chaos.on_fence import OnFence
from chaos.on_kafka import OnKafka
from chaos.on_postgres import OnPostgres
from chaos.on_redis import OnRedis
from chaos.on_server import OnServer
from chaos.on_shared_writer import OnSharedWriter
from chaos.on_sqlite import OnSqlite
from chaos.on_standby import OnStandby
from chaos.report import render
from chaos.stage import Result, Stage, play
from testbed.errors import SetupError

_KINDS = (
    OnKafka,
    OnPostgres,
    OnStandby,
    OnRedis,
    OnArchive,
    OnSqlite,
    OnServer,
    OnSharedWriter,
    OnSqlalchemy,
    OnDjango,
    OnFence,
)
_STAGES: dict[str, type[Stage]] = {kind.name: kind for kind in _KINDS}
_ENDINGS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGALRM)

_tell = partial(print, file=sys.stderr, flush=True)


class _Ended(BaseException):
    """Not an `Exception`, which a driver could swallow."""


def _end(number: int, _: object) -> None:
    for each in _ENDINGS:  # A second signal must not cut the cleaning up short.
        signal.signal(each, lambda *_: None)
    raise _Ended(number)


def _count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 0 < int(text) < 10**9):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 999999999")
    return int(text)


def _parse() -> argparse.Namespace:
    def defaults(attribute: str) -> str:
        return ", ".join(f"{name} {getattr(kind, attribute)}" for name, kind in _STAGES.items())

    parser = argparse.ArgumentParser(prog="python -m chaos", description=__doc__)
    add = parser.add_argument
    add("--stage", action="append", choices=_STAGES, help="may be repeated (default: all)")
    add("--seed", type=int, default=1, help="(default: 1)")
    add(
        "--numbers",
        type=_count,
        help=f"the least to acknowledge in each stage (default: {defaults('default_numbers')})",
    )
    add(
        "--faults",
        type=_count,
        help=f"in each stage, but every kind at least once (default: {defaults('default_faults')})",
    )
    add("--resume-seconds", type=_count, default=60, help="fail after such a stall (default: 60)")
    add("--max-seconds", type=_count, default=3600, help="fail after this long (default: 3600)")
    return parser.parse_args()


def main() -> int:
    arguments = _parse()
    for number in _ENDINGS:
        signal.signal(number, _end)
    signal.alarm(arguments.max_seconds)
    results: list[Result] = []
    try:
        for name in dict.fromkeys(arguments.stage or _STAGES):
            kind = _STAGES[name]
            result = play(
                kind,
                seed=arguments.seed,
                numbers=arguments.numbers or kind.default_numbers,
                faults=arguments.faults or kind.default_faults,
                patience_seconds=arguments.resume_seconds,
                tell=_tell,
            )
            results.append(result)
    except (Failure, SetupError) as error:
        _tell(f"FAILED in the {name} stage: {error}")
        return 1 if isinstance(error, Failure) else 2
    except _Ended as ended:
        if ended.args[0] != signal.SIGALRM:
            return 128 + int(ended.args[0])
        _tell(f"FAILED: the run was not over after {arguments.max_seconds} s (--max-seconds)")
        return 1
    finally:
        if results:
            print(render(results, arguments.seed))
    return int(any(result.audit.violations for result in results))


if __name__ == "__main__":
    sys.exit(main())
