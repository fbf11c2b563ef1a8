"""Every name, call, field, error, setting and flag of the last release is still there."""

import json
import subprocess
import sys
from pathlib import Path

from tests.upgrading.comparison import losses

SURFACE = Path(__file__).with_name("surface.py")


def required(facts):
    return {name for name, each in facts.get("parameters", {}).items() if "default" not in each}


def test_the_whole_surface_of_the_release_is_kept(release):
    described = release.run(SURFACE.read_text())
    assert described.returncode == 0, described.stderr
    old = json.loads(described.stdout)
    new = json.loads(subprocess.check_output([sys.executable, SURFACE]))
    assert "Connection.documents -> 0.issue" in old
    assert "--dry-run" in old["$ sequencer documents import"]["parameters"]
    assert old != new
    assert list(losses(old, new)) == []
    assert not [path for path in old if required(new[path]) - required(old[path])]
