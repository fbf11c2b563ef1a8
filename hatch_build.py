"""Builds a wheel whose only top-level name is `sequencer`.

A user's own `projections.py` would hide a package of that name. So the wheel holds the two lower
packages inside `sequencer`, with every import of them rewritten. Line numbers stay as they are.
"""

import ast
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PACKAGE = "sequencer"
MOVED = ("projections", "storage_adapters")


def rewrite_imports(source: bytes, name: str) -> bytes:
    """The source with the moved packages' new names. Raises ValueError for a plain `import`."""
    lines = source.splitlines(keepends=True)
    for node in ast.walk(ast.parse(source, name)):
        if isinstance(node, ast.ImportFrom) and not node.level and _is_moved(node.module or ""):
            line, start = lines[node.lineno - 1], node.col_offset + len("from ")
            lines[node.lineno - 1] = line[:start] + f"{PACKAGE}.".encode() + line[start:]
        elif isinstance(node, ast.Import) and any(_is_moved(each.name) for each in node.names):
            raise ValueError(f"{name}:{node.lineno}: write this import as `from ... import ...`")
    return b"".join(lines)


def _is_moved(module: str) -> bool:
    return module.partition(".")[0] in MOVED


class OnePackageHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = TemporaryDirectory()
        if version == "editable":  # It imports the checkout as it lies.
            return
        root, package = Path(self.root), Path(self._scratch.name, PACKAGE)
        litter = shutil.ignore_patterns("__pycache__", ".*")
        shutil.copytree(root / PACKAGE, package, ignore=litter)
        for name in MOVED:
            shutil.copytree(root / name, package / name, ignore=litter)
        for path in package.rglob("*.py"):
            path.write_bytes(rewrite_imports(path.read_bytes(), str(path.relative_to(package))))
        build_data["force_include"][str(package)] = PACKAGE

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
