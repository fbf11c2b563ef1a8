"""What is installed works away from the checkout."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import sequencer

ROOT = Path(__file__).parent.parent
DEMO_FROM_THE_WHEEL = """
import sys, sequencer.cli
assert sequencer.__file__.startswith(sys.argv.pop())
sequencer.cli.main()"""


def test_the_wheel_holds_three_typed_packages_and_runs_the_demo(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(installed := tmp_path / "installed")
    packages = {path.name for path in installed.iterdir() if path.suffix != ".dist-info"}
    typed = {path.parent.name for path in installed.glob("*/py.typed")}
    assert packages == typed == {"sequencer", "projections", "storage_adapters"}
    demo = [sys.executable, "-c", DEMO_FROM_THE_WHEEL, "demo", "--numbers=500", "--json", installed]
    outcome = json.loads(subprocess.check_output(demo, cwd=installed))
    assert outcome["events"] > 500


def test_every_exported_error_is_a_sequencer_error_with_a_code_of_its_own():
    exported = [getattr(sequencer, name) for name in sequencer.__all__]
    errors = [each for each in exported if isinstance(each, type) and issubclass(each, Exception)]
    assert all(issubclass(error, sequencer.SequencerError) for error in errors)
    assert len({error.code for error in errors}) == len(errors)
