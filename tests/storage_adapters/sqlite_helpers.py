"""Writers of a SQLite log in processes of their own."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[2]
PRELUDE = """
import asyncio, os, sys
from storage_adapters.errors import SequencerError
from storage_adapters.events.event import Entry
from storage_adapters.ports import Options
from storage_adapters.sqlite import open_log, open_store
from asyncio import run

URL, OPTIONS = f"sqlite:///{sys.argv[1]}", Options(timeout_seconds=0.3)

def entry(offset):
    return Entry(offset, b"{}", f"digest {offset}")

def take(log):
    head = run(log.head(0))
    assert run(log.append(0, head, [entry(head.offset)]))
    return head.offset

def say(what):
    print(what, flush=True)
"""
ON_REQUEST = """
log = run(open_log(URL, OPTIONS))
for _ in sys.stdin:
    try:
        say(take(log))
    except SequencerError as error:
        say(type(error).__name__)
"""


def command(program, path):
    return [sys.executable, "-c", PRELUDE + program, str(path)]


def output_of(program, path, env=None):
    """The words that the program prints."""
    done = subprocess.run(
        command(program, path), cwd=ROOT, env=env, capture_output=True, text=True, timeout=30
    )
    assert not done.stderr
    return done.stdout.split()


class Writer(subprocess.Popen):
    def take(self):
        """The next number, or the name of the error."""
        print(file=self.stdin, flush=True)
        answer = self.stdout.readline().strip()
        return int(answer) if answer.isdigit() else answer

    def stop(self):
        self.stdin.close()
        assert self.wait() == 0

    def crash(self):
        self.kill()
        self.wait()


@contextmanager
def writer_at_51(path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with Writer(command(ON_REQUEST, path), cwd=ROOT, text=True, **pipes) as writer:
        assert [writer.take() for _ in range(51)] == list(range(1, 52))
        yield writer
