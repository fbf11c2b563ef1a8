"""The field beside django-simple-history, django-reversion, django-clone and REST framework."""

import subprocess
import sys
from pathlib import Path

PROGRAM = """
import django
from django.conf import settings
from django.core.management import call_command

settings.configure(
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    INSTALLED_APPS=[
        *(f"django.contrib.{name}" for name in ("auth", "contenttypes")),
        *("reversion", "simple_history", "sequencer.django", "tests.django.packaged"),
    ],
    MIGRATION_MODULES=dict.fromkeys(["auth", "contenttypes", "reversion"]),
    SEQUENCER={"series": {"invoice": {"format": "INV-{0}"}}},
    DEFAULT_AUTO_FIELD="django.db.models.AutoField",
)
django.setup()
call_command("test", "tests.django.packaged.tests")
"""


def test_the_projects_tests_pass():
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=root, text=True, capture_output=True)
    assert (done.returncode, "Ran 7 tests" in done.stderr) == (0, True), done.stderr
