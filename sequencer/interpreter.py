"""Finds the Python program in which to start a child process."""

import os
import sys
from pathlib import Path


def python_program() -> str:
    """The path of this version's Python. If there is none, the path at which it should be.

    Under uWSGI or mod_wsgi, `sys.executable` is the server, or another version of Python.
    """
    name = f"python{sys.version_info.major}.{sys.version_info.minor}{getattr(sys, 'abiflags', '')}"
    candidates = [Path(prefix, "bin", name) for prefix in (sys.prefix, sys.base_exec_prefix)]
    if Path(sys.executable or "").name.lower().startswith("python"):
        candidates.append(Path(sys.executable))
    return str(next((each for each in candidates if os.access(each, os.X_OK)), candidates[0]))
