"""Other people's clients: curl, and TypeScript's tools, fetched once through npm and cached."""

import json
import sys
import tempfile
from pathlib import Path

from testbed.process import run
from testbed.programs import Program, cache_directory, exclusive

CURL = Program("curl", "curl", "curl", "curl", "curl")
NODE = Program("node", "Node.js 18 or newer", "nodejs", "nodejs", "node")
_NPM = Program("npm", "npm", "npm", "nodejs-npm", "node")
_PACKAGES = {"openapi-fetch": "0.17.0", "openapi-typescript": "7.13.0", "typescript": "5.9.3"}


def node_modules() -> Path:
    """The folder that holds the packages. Raises `SetupError` if they cannot be installed."""
    versions = "-".join(_PACKAGES.values())
    project = cache_directory() / f"typescript-{versions}"
    with exclusive(project.parent / "typescript.lock"):
        if not project.exists():
            _fetch(project)
    return project / "node_modules"


def _fetch(project: Path) -> None:
    print(f"testbed: fetching {', '.join(_PACKAGES)} into {project}", file=sys.stderr)
    # Renamed into place when whole, so that a broken download is never taken for a cache.
    with tempfile.TemporaryDirectory(dir=project.parent) as scratch:
        folder = Path(scratch, "project")
        folder.mkdir()
        (folder / "package.json").write_text(json.dumps({"dependencies": _PACKAGES}))
        flags = ["--ignore-scripts", "--no-package-lock", "--no-audit", "--no-fund"]
        run([_NPM.path(), "install", *flags], cwd=folder)
        folder.rename(project)
