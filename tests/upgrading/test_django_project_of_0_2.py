"""The Django project of 0.2 goes on from the tables and the log that this release has left."""

import shutil
import subprocess
import sys

import pytest

from testbed.worker import environment
from tests.orm.shops import django_database

PROLOGUE = """
import datetime, django, os
django.setup()
from django.core.management import call_command
from django.db import transaction
from billing.models import Invoice
import sequencer.django

def invoice():
    return Invoice.objects.create(org_id="acme", date=datetime.date(2026, 3, 1), total=1).number

@sequencer.django.projector("printer")
def printer(batch, using):
    changes = [change for event in batch.events for change in event.documents]
    print([change["counter"] for change in changes if change["action"] == "commit"])
"""
UNDER_0_2 = """
call_command("migrate", verbosity=0)
invoice()
printer.catch_up(sequencer.django.connection())
with transaction.atomic():
    transaction.on_commit(lambda: os._exit(0))  # It dies before it tells the log.
    invoice()
"""
UNDER_THIS_VERSION = """
call_command("migrate", check_unapplied=True)
call_command("makemigrations", check_changes=True, verbosity=0)
call_command("check", fail_level="WARNING", stdout=open(os.devnull, "w"))
left = sequencer.django.connection().documents.numbers("acme", "invoice", 2026)
print(*(number.status for number in left))
print(invoice(), invoice())
printer.catch_up(sequencer.django.connection())
call_command("reconcile_numbers")
"""


@pytest.mark.parametrize(
    "new_database", ["sqlite", pytest.param("postgres", marks=pytest.mark.servers)], indirect=True
)
def test_it_needs_no_migration_and_settles_what_a_crash_left(new_database, release_0_2, tmp_path):
    """The log is the default one, so both versions must also find it in the same place."""
    project = shutil.copytree(release_0_2.checkout / "examples/django_shop", tmp_path / "shop")
    with (project / "settings.py").open("a") as settings:
        print(f"DATABASES['default'] = {django_database(new_database())!r}", file=settings)
        print("SEQUENCER |= {'partitions': 1, 'reservation_ttl_seconds': 0.001}", file=settings)

    def run(program, env):
        command = [sys.executable, "-u", "-c", PROLOGUE + program]
        env = env | {"DJANGO_SETTINGS_MODULE": "settings"}
        done = subprocess.run(command, cwd=project, env=env, text=True, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    assert run(UNDER_0_2, release_0_2.env()) == ["[1]"]
    assert run(UNDER_THIS_VERSION, environment({})) == [
        "committed reserved",
        "INV-2026-0003 INV-2026-0004",
        "[2, 3, 4]",
        "4 numbered rows compared; no differences",
    ]
