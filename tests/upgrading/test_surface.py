"""Every name, call, field, error, setting and flag of each release is still there."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.upgrading.comparison import losses

SURFACE = Path(__file__).with_name("surface.py")


def required(facts):
    return {name for name, each in facts.get("parameters", {}).items() if "default" not in each}


@pytest.fixture(scope="module")
def new():
    return json.loads(subprocess.check_output([sys.executable, SURFACE]))


def test_the_whole_surface_of_the_release_is_kept(each_release, new):
    described = each_release.run(SURFACE.read_text())
    assert described.returncode == 0, described.stderr
    old = json.loads(described.stdout)
    assert "Connection.documents -> 0.issue" in old
    assert "--dry-run" in old["$ sequencer documents import"]["parameters"]
    assert list(losses(old, new)) == []
    assert not [path for path in old if required(new[path]) - required(old[path])]


def test_the_release_runs_its_own_code(each_release):
    """Otherwise the tests in this folder would compare this version with itself."""
    imported = each_release.run("import sequencer; print(sequencer.__file__)").stdout.strip()
    assert Path(imported).is_relative_to(each_release.installed)
