import subprocess
import sys
from textwrap import dedent


def output_of(program, *arguments, **options):
    """The words that a program prints. It must end well, and write nothing to stderr."""
    command = [sys.executable, "-c", dedent(program), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=8, **options)
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    return done.stdout.split()
