"""The manual is true: its programs run, its links lead somewhere, and it lists every setting."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import sequencer
from mkdocs_hooks import with_docstrings
from sequencer import errors
from sequencer.api.settings import ConnectSettings
from storage_adapters import errors as storage_errors
from tests.support.release import RUN_WITH_AWAIT

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(*, with_client):
    return [
        pytest.param(block, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, block in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
        if ("Client(" in block) == with_client
    ]


def run(block, folder, env=None):
    command = [sys.executable, "-W", "error", "-c", RUN_WITH_AWAIT]
    done = subprocess.run(command, input=block, cwd=folder, env=env, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("block", blocks(with_client=False))
def test_a_python_block_runs(block, tmp_path):
    run(block, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_named_tests_exist(page):
    text = page.read_text()
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"def {name}(" in tests, name


def test_every_setting_is_documented():
    listed = re.findall(r"^\| `(\w+)`", (ROOT / "docs/settings.md").read_text(), re.M)
    assert set(ConnectSettings.__struct_fields__) <= set(listed)


def test_the_readme_leads_to_every_page():
    linked = re.findall(r"\]\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text())
    assert set(linked) == {page.name for page in (ROOT / "docs").glob("*.md")}


def test_the_reference_has_every_public_name():
    public = {
        ".".join([*package.relative_to(ROOT).parent.parts, name])
        for package in (ROOT / "sequencer").rglob("__init__.py")
        for names in re.findall(r"__all__ = (\[.*?\])", package.read_text(), re.S)
        for name in ast.literal_eval(names)
    }
    reference = with_docstrings((ROOT / "docs/api.md").read_text())
    assert sorted(re.findall(r"^::: (.*)", reference, re.M)) == sorted(public)


def test_every_error_is_documented_with_its_code():
    page = (ROOT / "docs/errors.md").read_text()
    for name, error in (vars(errors) | vars(storage_errors)).items():
        if isinstance(error, type) and error is not errors.SequencerError:
            row = f"| `{name}` " if name in sequencer.__all__ else ""
            assert f"\n{row}| `{error.code}` |" in page, name
