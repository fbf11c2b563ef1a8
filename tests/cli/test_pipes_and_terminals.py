"""The real process, with its output on pipes, terminals and full disks."""

import os
import pty
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import pytest

LOG = ("--log", "sqlite:///a.db")


def run(*arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **variables):
    command = [sys.executable, "-m", "sequencer", *arguments, *LOG]
    return subprocess.run(command, stdout=stdout, stderr=stderr, env=os.environ | variables)


def on_a_terminal(*arguments):
    screen, terminal = pty.openpty()
    run(*arguments, stdout=terminal, stderr=terminal, COLUMNS="60")
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # How Linux reports a terminal's end.
        while chunk := os.read(screen, 4096):
            shown += chunk
    os.close(screen)
    return shown.decode()


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_closed_pipe_is_quiet_and_is_no_finding(cli, unbuffered):
    cli("next", "acme", "ticket", *LOG)
    reader, writer = os.pipe()
    os.close(reader)
    done = run("verify", stdout=writer, PYTHONUNBUFFERED=unbuffered)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_output_to_a_full_disk_is_one_line_of_error(cli, unbuffered):
    with Path("/dev/full").open("w") as full:
        done = run("next", "acme", "ticket", stdout=full, PYTHONUNBUFFERED=unbuffered)
    assert done.returncode == 1
    assert done.stderr == b"error: the output cannot be written: No space left on device\n"


def test_a_name_outside_the_outputs_encoding_is_escaped_and_csv_is_utf_8(cli):
    cli("documents", "define", "日本", "po", "--format", "P{00}", *LOG)
    assert rb"\u65e5\u672c" in run("log", "last", PYTHONIOENCODING="cp1252").stdout
    assert "日本".encode() in run("documents", "audit", "--csv", PYTHONIOENCODING="cp1252").stdout


def test_a_narrow_terminal_does_not_break_a_number_or_an_id(cli):
    cli("documents", "define", "acme", "inv", "--format", "INVOICE-{000000}", *LOG)
    held = cli("documents", "reserve", "acme", "inv", *LOG).stdout.split()
    assert set(held) < set(on_a_terminal("documents", "audit").split())


def test_a_terminal_shows_a_finding_once(cli):
    for _ in range(3):
        cli("next", "acme", "ticket", *LOG)
    with closing(sqlite3.connect("a.db")) as database, database:
        database.execute('DELETE FROM plog WHERE "offset" = 2')
    assert on_a_terminal("verify").count("missing_events") == 1
