"""`make test-lowest` runs on exactly the oldest versions that the package says it works with."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[2]


def versions(requirements, operator):
    return {
        requirement.name: Version(clause.version)
        for requirement in map(Requirement, requirements)
        for clause in requirement.specifier
        if clause.operator == operator
    }


def test_the_lowest_constraints_are_the_lower_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    required = project["dependencies"]
    for extra, more in project["optional-dependencies"].items():
        if extra not in ("bench", "dev"):
            required += more
    _, *pins = (ROOT / "constraints-lowest.txt").read_text().splitlines()
    assert versions(pins, "==") == versions(required, ">=")
