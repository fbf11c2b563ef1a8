"""The servers that the whole test suite shares, recorded in `.services` in the current folder."""

import os
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

from testbed.errors import SetupError
from testbed.kafka import KafkaCluster
from testbed.postgres import PostgresServer
from testbed.programs import exclusive
from testbed.redis import RedisServer
from testbed.server import Server, new_directory

SERVERS: dict[str, Callable[..., Server]] = {
    "kafka": KafkaCluster,
    "redis": RedisServer,
    "postgres": PostgresServer,
}
_STATE = Path(".services")


def up(names: Sequence[str]) -> None:
    """Start the servers that are not running and leave them so. A dead one keeps port and data."""
    with exclusive(_STATE / "lock"):
        try:
            for name in names:
                (_recorded(name) or _record(name)).start()
        finally:
            lines = _write_env()
    print(lines, end="")


def down(names: Sequence[str]) -> None:
    """Stop the servers that `up` started, and delete their data."""
    with exclusive(_STATE / "lock"):
        for name in names:
            if server := _recorded(name):
                server.close()
            (_STATE / name).unlink(missing_ok=True)
        _write_env()


def run(names: Sequence[str], command: Sequence[str]) -> int:
    """Run a command with the servers' variables set, and stop only the servers started for it."""
    environment = dict(os.environ)
    with ExitStack() as started:
        for name in names:
            if environment.get(_variable(name)):
                continue
            server = _recorded(name)
            if not (server and server.running):
                print(f"testbed: starting {name}", file=sys.stderr)
                server = started.enter_context(SERVERS[name]())
            environment[_variable(name)] = server.url
        return _exit_code(command, environment)


def _exit_code(command: Sequence[str], environment: dict[str, str]) -> int:
    try:
        child = subprocess.Popen(command, env=environment)
    except OSError as error:
        raise SetupError(f"cannot run {command[0]}: {error.strerror}") from None
    # The servers stay until the command has tidied up. A terminal sends Ctrl-C to it directly.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: child.send_signal(received))
    code = child.wait()
    return code if code >= 0 else 128 - code


def _variable(name: str) -> str:
    return f"SEQUENCER_TEST_{name.upper()}"


def _record(name: str) -> Server:
    link, directory = _STATE / name, new_directory()
    link.unlink(missing_ok=True)
    link.symlink_to(directory)
    return SERVERS[name](directory=directory)


def _recorded(name: str) -> Server | None:
    link = _STATE / name
    if not (link.is_symlink() and link.is_dir()):
        return None
    if link.stat().st_uid != os.geteuid():
        raise SetupError(f"{link} is another user's server: stop it as that user.")
    return SERVERS[name](directory=link.readlink())


def _write_env() -> str:
    lines = "".join(
        f"{_variable(name)}={server.url}\n"
        for name in SERVERS
        if (server := _recorded(name)) and server.running
    )
    if lines:
        draft = _STATE / "env.new"
        draft.write_text(lines)
        draft.replace(_STATE / "env")
    else:
        (_STATE / "env").unlink(missing_ok=True)
    return lines
