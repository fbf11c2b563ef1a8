"""The example project, used as its author would: migrated, run and tested."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.orm.shops import django_database

ROOT = Path(__file__).parents[2]
CREATE = (
    "from billing.models import *; print(Invoice.objects.create(org_id='acme', total=1).number)"
)
PYTEST_STYLE = """
import pytest
from billing.tests import new_invoice

@pytest.mark.parametrize("again", [1, 2])
@pytest.mark.parametrize("kind", ["db", "transactional_db"])
def test_from_1(request, kind, again, db):
    request.getfixturevalue(kind)
    assert new_invoice().number == "INV-2026-0001"

def test_rest_framework_answers_400(db):
    import sequencer.django
    from billing.models import Invoice
    from rest_framework.decorators import api_view
    from rest_framework.test import APIRequestFactory

    @api_view(["POST"])
    def create(request):
        Invoice.objects.create(org_id="acme", date="2025-03-01", total=1)

    sequencer.django.connection().documents.close_period("acme", "invoice", "2025")
    response = create(APIRequestFactory().post("/"))
    assert (response.status_code, "is closed" in response.data[0]) == (400, True)
"""
PROJECTORS = """
from billing.models import Invoice
from sequencer.django import projector

@projector("shown", commands=["next"])
def shown(batch, using):
    print([event.result for event in batch.events], Invoice.objects.using(using).count())
"""


@pytest.fixture
def python(tmp_path, new_database):
    project = shutil.copytree(ROOT / "examples/django_shop", tmp_path / "shop")
    url = new_database()
    with (project / "settings.py").open("a") as settings:
        print(f"DATABASES['default'] |= {django_database(url)}", file=settings)
        if url.startswith("mysql"):
            print("import pymysql; pymysql.install_as_MySQLdb()", file=settings)
            print(f"SEQUENCER['log'] = 'sqlite:///{tmp_path}/numbers.db'", file=settings)
    (project / "test_style.py").write_text(PYTEST_STYLE)
    (project / "billing/projectors.py").write_text(PROJECTORS)
    path = os.pathsep.join([*filter(None, [os.environ.get("PYTHONPATH")]), str(ROOT)])
    env = os.environ | {"PYTHONPATH": path, "DJANGO_SETTINGS_MODULE": "settings"}

    def python(*words, fails=False):
        command = [sys.executable, *words]
        done = subprocess.run(command, cwd=project, env=env, text=True, capture_output=True)
        assert bool(done.returncode) == fails, done.stdout + done.stderr
        return done.stdout + done.stderr

    return python


def test_tests_start_from_1_and_leave_the_real_log_alone(python):
    python("manage.py", "migrate")
    assert "-0001\n" in python("manage.py", "shell", "-c", CREATE)
    output = python("manage.py", "test", "billing")
    assert "Ran 9 tests" in output
    assert "stays open" not in output
    plugins = ["--disable-plugin-autoload", "-p", "pytest_django.plugin"]
    assert "14 passed" in python("-m", "pytest", *plugins, "billing/tests.py", "test_style.py")
    in_a_shell = f"import django.test.utils as u; u.setup_test_environment(); {CREATE}"
    assert "is the real database" in python("manage.py", "shell", "-c", in_a_shell, fails=True)
    assert "-0002\n" in python("manage.py", "sequencer", "documents", "peek", "acme", "invoice")


def test_manage_py_runs_projectors_on_the_projects_log(python):
    python("manage.py", "migrate")
    take = "import sequencer.django as s; [s.connection().next('acme', 'ticket') for _ in 'ab']"
    python("manage.py", "shell", "-c", take)
    projectors = "manage.py", "sequencer", "projectors"
    assert "[1, 2] 0\n" in python(*projectors, "run", "billing.projectors", "--no-wait")
    assert "shown: ok, lag 0\n" in python(*projectors, "status", "billing.projectors")


def test_a_dump_in_a_new_database_does_not_start_again_from_1(python, new_database, tmp_path):
    program = f"""
from django.core.management import call_command
call_command("migrate", verbosity=0)
for _ in range(3):
    {CREATE.partition("; ")[2]}
call_command("dumpdata", output="dump.json")"""
    python("manage.py", "shell", "-c", f"from billing.models import *{program}")
    with (tmp_path / "shop/settings.py").open("a") as settings:
        print(f"DATABASES['default'] |= {django_database(new_database())}", file=settings)
        print("SEQUENCER |= {'name': 'new'}", file=settings)
    program = f"""
from django.core.management import call_command
call_command("migrate", verbosity=0)
call_command("loaddata", "dump.json")
{CREATE}"""
    refusal = python("manage.py", "shell", "-c", program, fails=True)
    assert re.search(r"LogMismatch: billing.Invoice \d has the number .*--adopt", refusal)


def test_the_pages_quote_the_examples():
    files = [*(ROOT / "examples").rglob("*.py")]
    known = {line.strip() for file in files for line in file.read_text().splitlines()}
    for page in ("django.md", "sqlalchemy.md"):
        blocks = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
        assert blocks
        assert {line.strip() for block in blocks for line in block.splitlines()} <= known
