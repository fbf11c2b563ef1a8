"""The releases, installed from git history, to run beside this version."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from testbed.programs import exclusive

COMMITS = {"0.1": "9a4d1b3", "0.2": "ef641c9"}
ROOT = Path(__file__).parents[2]
RUN_WITH_AWAIT = """
import ast, asyncio, sys
code = compile(sys.stdin.read(), "block", "exec", flags=ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
if waiting := eval(code, {"__name__": "__main__"}):
    asyncio.run(waiting)"""


class Release:
    def __init__(self, version, folder):
        self.version = version
        self.checkout = folder / "checkout"
        self.installed = folder / "installed"

    def install(self):
        self.checkout.mkdir(exist_ok=True)
        archive = subprocess.check_output(["git", "archive", COMMITS[self.version]], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=self.checkout, check=True)
        pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation"]
        subprocess.run([*pip, "--target", self.installed, self.checkout], check=True)

    def env(self, env=None):
        """The environment in which Python, started outside this checkout, imports the release."""
        return (env or os.environ) | {"PYTHONPATH": str(self.installed)}

    def cli(self, *arguments, env=None):
        return self._python("-m", "sequencer", *arguments, env=env)

    def run(self, program, env=None):
        """Run a program, which may use `await` at the top level."""
        return self._python("-c", RUN_WITH_AWAIT, env=env, input=program)

    def _python(self, *arguments, env, input=None):
        return subprocess.run(
            [sys.executable, *arguments],
            input=input,
            cwd=self.installed,
            env=self.env(env),
            text=True,
            capture_output=True,
        )


def installed(version, tmp_path_factory, worker_id):
    """The processes of one test run share one installation."""
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / f"release-{version}"
    folder.mkdir(exist_ok=True)
    release = Release(version, folder)
    with exclusive(folder / "lock"):
        if not release.installed.exists():
            release.install()
    return release


@pytest.fixture(scope="session")
def release(tmp_path_factory, worker_id):
    """Release 0.1, which knows only format 1."""
    return installed("0.1", tmp_path_factory, worker_id)


@pytest.fixture(scope="session")
def release_0_2(tmp_path_factory, worker_id):
    """Release 0.2, which knows formats 1 and 2."""
    return installed("0.2", tmp_path_factory, worker_id)


@pytest.fixture(params=COMMITS)
def each_release(request, tmp_path_factory, worker_id):
    return installed(request.param, tmp_path_factory, worker_id)
