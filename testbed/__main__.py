"""python -m testbed up | down | run -- COMMAND..."""

import argparse
import signal
import sys

from testbed import services
from testbed.errors import SetupError


def main() -> int:
    """Carry out the command line and return the exit code."""
    arguments = _parser().parse_args()
    names = arguments.only or list(services.SERVERS)
    # Leave by an exception, so that half-started servers are stopped.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    try:
        if arguments.action == "run":
            return services.run(names, arguments.command)
        (services.up if arguments.action == "up" else services.down)(names)
    except SetupError as error:
        print(f"testbed: {error}", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m testbed")
    actions = parser.add_subparsers(dest="action", required=True)
    for action in (services.up, services.down, services.run):
        options = actions.add_parser(action.__name__, help=action.__doc__)
        options.add_argument(
            "--only", action="append", choices=services.SERVERS, help="just this server; repeatable"
        )
        if action is services.run:
            options.add_argument("command", nargs="+")
    return parser


if __name__ == "__main__":
    sys.exit(main())
