"""The wheel installs one name, and what it installs works away from the checkout."""

import itertools
import json
import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

from hatch_build import rewrite_imports

ROOT = Path(__file__).parents[2]
IMPORT_EVERYTHING = """
import pkgutil, sys, sequencer
assert sequencer.__file__.startswith(sys.argv[1])
for module in pkgutil.walk_packages(sequencer.__path__, "sequencer."):
    if not module.name.startswith(("sequencer.__main__", "sequencer.django.")):
        __import__(module.name)

from sequencer.protocol.messages import Failure, error_of
for error in sequencer.Busy, sequencer.InvalidInput:
    assert type(error_of(Failure(code=error.code, message="why"))) is error"""
ONE_SET_OF_MODULES = """
import sequencer, storage_adapters.errors
from projections import numbers
assert storage_adapters.errors.InvalidInput is sequencer.InvalidInput
print(sequencer.__file__, numbers.__file__, sep="\\n")"""
ENTRY_POINTS = [
    'connect("memory://", {})',
    'connect_blocking("memory://", {})',
    'connect_admin("memory://", {})',
    'Client("memory://", {})',
    "Sequencer({{}}, reader, {})",
]
# Each call's keywords, with the code of the error that mypy must report.
KEYWORDS = {"cache_size=1": None, "cach_size=1": "call-arg", 'trust_level="high"': "arg-type"}


def python(*arguments, cwd, path=""):
    env = os.environ | {"PYTHONPATH": str(path)}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=cwd, env=env, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def build(kind, source, folder):
    """Builds a wheel, an sdist or an editable wheel, by the call that pip makes."""
    program = f"import sys, hatchling.build as b; print(b.build_{kind}(sys.argv[1]))"
    return folder / python("-c", program, folder, cwd=source).strip()


def files_of(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return build("wheel", ROOT, tmp_path_factory.mktemp("wheel"))


@pytest.fixture(scope="module")
def installed(wheel):
    shutil.unpack_archive(wheel, folder := wheel.parent / "installed", "zip")
    return folder


@pytest.fixture
def project(tmp_path):
    """A user's folder, with modules that are named like our lower packages."""
    for name in ("projections", "storage_adapters"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong module was imported')")
    return tmp_path


def test_the_wheel_installs_only_sequencer(installed):
    assert [path.name for path in installed.iterdir() if path.suffix != ".dist-info"] == [
        "sequencer"
    ]


def test_an_sdist_gives_the_same_wheel(wheel, tmp_path):
    with tarfile.open(build("sdist", ROOT, tmp_path)) as archive:
        subprocess.run(["tar", "-xf", archive.name], cwd=tmp_path, check=True)
        source = tmp_path / Path(archive.getnames()[0]).parts[0]
    assert files_of(build("wheel", source, tmp_path)) == files_of(wheel)


def test_the_files_that_docker_copies_give_the_same_wheel(wheel, tmp_path):
    for line in (ROOT / ".dockerignore").read_text().splitlines():
        if line.startswith("!"):
            copy = shutil.copytree if (ROOT / line[1:]).is_dir() else shutil.copy
            copy(ROOT / line[1:], tmp_path / line[1:])
    assert files_of(build("wheel", tmp_path, tmp_path)) == files_of(wheel)


def test_an_editable_install_only_points_at_the_checkout(tmp_path):
    files = files_of(build("editable", ROOT, tmp_path))
    [pointer] = [content for name, content in files.items() if ".dist-info/" not in name]
    assert Path(pointer.decode().strip()) == ROOT.resolve()


def test_a_users_modules_with_our_names_do_no_harm(installed, project):
    python("-c", IMPORT_EVERYTHING, installed, cwd=project, path=installed)
    demo = python("-m", "sequencer", "demo", "--numbers=500", "--json", cwd=project, path=installed)
    assert json.loads(demo)["events"] > 500


def test_mypy_follows_the_installed_package_and_flags_wrong_settings(installed, project):
    # With --strict, an ignore that is not needed is itself an error.
    lines = ["import sequencer, typing", "reader: typing.Any"]
    lines.append("reveal_type(sequencer.InvalidInput())")
    for call, (keyword, code) in itertools.product(ENTRY_POINTS, KEYWORDS.items()):
        if call.startswith("Sequencer") and "trust_level" in keyword:
            code = "call-arg"  # It writes no events, and so has no trust level.
        ignore = f"  # type: ignore[{code}]" if code else ""
        lines.append(f"sequencer.{call.format(keyword)}{ignore}")
    said = python("-m", "mypy", "--strict", "-c", "\n".join(lines), cwd=project, path=installed)
    assert "sequencer.storage_adapters.errors.InvalidInput" in said


def test_the_suite_can_be_turned_on_the_wheel(installed, tmp_path):
    shutil.copytree(installed, tmp_path, dirs_exist_ok=True)
    shutil.copy(ROOT / "tests/on_the_wheel/sitecustomize.py", tmp_path)
    files = python("-c", ONE_SET_OF_MODULES, cwd=ROOT, path=tmp_path).splitlines()
    assert [Path(file).is_relative_to(tmp_path / "sequencer") for file in files] == [True, True]


def test_only_imports_are_rewritten_and_a_plain_import_stops_the_build():
    source = b'"""\nfrom projections import a\n"""\nif a:\n    from projections.b import c\n'
    assert rewrite_imports(source, "x.py") == source.replace(
        b"projections.", b"sequencer.projections."
    )
    with pytest.raises(ValueError, match=r"x\.py:1"):
        rewrite_imports(b"import storage_adapters.urls", "x.py")
