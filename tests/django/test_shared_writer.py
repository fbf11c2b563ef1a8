"""The example project with `shared_writer` in its settings."""

import re
import shutil
import sys
from pathlib import Path

from testbed.process import run
from testbed.shared_writers import shared_writers
from testbed.worker import environment

EXAMPLE = Path(__file__).parents[2] / "examples/django_shop"
CREATE_TWO = """
from billing.models import Invoice
for _ in range(2):
    print(Invoice.objects.create(org_id="acme", total=1).number)
"""


def test_the_shared_writer_serves_the_project_but_not_its_tests(tmp_path):
    project = shutil.copytree(EXAMPLE, tmp_path / "shop")
    with (project / "settings.py").open("a") as settings:
        print("SEQUENCER['shared_writer'] = True", file=settings)

    def manage(*words):
        return run([sys.executable, "manage.py", *words], cwd=project, env=environment({}))

    with shared_writers() as writers:
        assert re.search(r"Ran [1-9]\d* tests", manage("test", "billing"))
        assert not writers.output
        manage("migrate")
        output = manage("shell", "-c", CREATE_TWO)
        assert re.findall(r"-(\d{4})\n", output) == ["0001", "0002"]
        assert "stays open" not in output
        assert len(writers.serving) == 1
