import subprocess
import sys
from textwrap import dedent


def output_of(program, *arguments, **options):
    """The words that a program prints. It must end well, and warn only of the single broker."""
    command = [sys.executable, "-c", dedent(program), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, **options)
    complaints = [line for line in done.stderr.splitlines() if "replication factor" not in line]
    assert (done.returncode, complaints) == (0, []), done.stderr
    return done.stdout.split()
