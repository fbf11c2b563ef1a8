"""The command line on a simulated Windows. No test runs on a real one."""

import signal
import subprocess
import sys
import tomllib
from contextlib import contextmanager
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import sequencer
from testbed.worker import environment
from tests.project.test_docs import ROOT

COMMAND = [sys.executable, Path(__file__).with_name("like_windows.py")]


def run(*arguments, **settings):
    command = [*COMMAND, *arguments]
    return subprocess.run(command, env=environment(settings), capture_output=True, text=True)


@contextmanager
def running(arguments, until, stop_signal, **settings):
    """Yields the first line of its log that holds `until`. The signal must end it cleanly."""
    options = {"env": environment(settings), "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, *arguments], **options) as process:
        try:
            lines = []
            while until not in "".join(lines):
                lines.append(process.stderr.readline())
                assert lines[-1], "".join(lines)
            yield lines[-1]
            process.send_signal(stop_signal)
            assert process.wait(20) == 0, process.stderr.read()
        finally:
            process.kill()


@pytest.mark.parametrize("backend", ["sqlite", pytest.param("postgres", marks=pytest.mark.servers)])
def test_a_command_takes_a_number(url_of, name, backend):
    done = run("next", "acme", "ticket", log=url_of(backend), name=name)
    assert done.stdout == "1\n", done.stderr


@pytest.mark.servers
def test_a_worker_answers_and_stops_on_ctrl_break(url_of, name):
    settings = {"log": url_of("kafka"), "store": url_of("redis"), "name": name, "partitions": 1}
    with (
        running(["worker"], "has partitions", signal.SIGUSR1, **settings),
        sequencer.BlockingClient(**settings, timeout_seconds=60) as seq,
    ):
        assert seq.next("acme", "ticket") == 1


def test_the_server_answers_and_stops_on_ctrl_c(url_of):
    serve = ["serve", "--listen", "127.0.0.1:0"]
    with (
        running(serve, "serving", signal.SIGINT, log=url_of("sqlite")) as line,
        sequencer.connect_blocking(line.split()[-1]) as seq,
    ):
        assert seq.next("acme", "ticket") == 1


def test_a_unix_socket_is_refused_by_name():
    done = run("serve", "--listen", "unix:a.sock", log="memory://")
    assert done.returncode == 2 and "Windows" in done.stderr, done.stderr


def test_the_servers_extra_needs_uvloop_only_where_that_exists():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    required = map(Requirement, extras["optional-dependencies"]["serve"])
    [marker] = [each.marker for each in required if each.name == "uvloop"]
    platforms = ["linux", "darwin", "win32"]
    assert [each for each in platforms if marker.evaluate({"sys_platform": each})] == platforms[:2]
