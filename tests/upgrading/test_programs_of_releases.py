"""The programs in each release's manual and examples run unchanged on this version."""

import os
import re
import shutil
import subprocess
import sys
from functools import cache

import pytest

from testbed.worker import environment
from tests.project.test_docs import ROOT, run
from tests.worker.fleet import Fleet

ORDER_TWICE = """
import httpx, os
os.environ["SEQUENCER_LOG"] = "sqlite:///shop.db"
async with lifespan(api), httpx.AsyncClient(transport=httpx.ASGITransport(api)) as http:
    url, key = "http://service/shops/acme/orders?sku=", {"Idempotency-Key": "cart"}
    assert (await http.post(url + "A1", headers=key)).json() == {"order": 1000}
    assert (await http.post(url + "B2", headers=key)).status_code == 422"""
INVOICE_TWICE = """
import httpx
async with lifespan(api), httpx.AsyncClient(transport=httpx.ASGITransport(api)) as http:
    for total in (5, -1, 7):
        answer = await http.post(f"http://shop/orgs/acme/invoices?total={total}")
        print(answer.json().get("number"))
numbers.close()"""


def blocks(release, *, with_client):
    pages = "".join(page.read_text() for page in sorted(release.checkout.glob("**/*.md")))
    found = re.findall(r"```python\n(.*?)```", pages, re.S)
    return [block for block in found if ("Client(" in block) == with_client]


def example(release, name):
    return (release.checkout / "examples" / name).read_text()


@pytest.fixture(scope="module")
def run_once(tmp_path_factory):
    """Runs a program in a new folder. One that several releases share is run only once."""
    return cache(lambda program: run(program, tmp_path_factory.mktemp("program")))


def test_the_blocks_of_its_manual_run(each_release, run_once):
    found = blocks(each_release, with_client=False)
    assert len(found) == {"0.1": 9, "0.2": 19}[each_release.version]
    for block in found:
        run_once(block)


@pytest.mark.servers
def test_its_client_block_runs_against_its_worker_example(
    each_release, url_of, tmp_path, monkeypatch
):
    [block] = blocks(each_release, with_client=True)
    monkeypatch.setenv("PYTHONPATH", str(each_release.checkout / "examples"))
    with Fleet(url_of("kafka"), url_of("redis"), 1) as fleet:
        fleet.worker(app="worker_app:app").start()
        printed = run(block, tmp_path, environment({"log": fleet.log, "name": fleet.name}))
    assert printed.startswith("{'order': 1000, 'sku': 'A1'}\n1\ninvoice-")


def test_its_own_processor_goes_on_from_the_store_that_the_release_left(each_release, tmp_path):
    program = example(each_release, "own_processor.py")
    assert run(program, tmp_path, each_release.env()) == "acme 1000\nacme 1001\nbolt 1000\n"
    assert run(program, tmp_path) == "acme 1002\nacme 1003\nbolt 1001\n"


def test_its_resolver_example_runs(each_release, run_once):
    assert run_once(example(each_release, "invoices_in_sql.py")).splitlines() == [
        "saved INV-0001",
        "Reclaimed(expired=1, committed=1, left_open=0)",
        "next INV-0002",
    ]


def test_its_web_service_runs(each_release, run_once):
    run_once(example(each_release, "fastapi_service.py") + ORDER_TWICE)


def test_the_sqlalchemy_example_of_0_2_runs(release_0_2, run_once):
    printed = run_once(example(release_0_2, "fastapi_invoices.py") + INVOICE_TWICE)
    assert printed.split() == ["INV-0001", "None", "INV-0002"]


def test_the_projector_of_0_2_goes_on_from_what_that_release_left(release_0_2, tmp_path):
    program = "import sys; sys.argv[1:] = 'acme', '50'\n" + example(release_0_2, "revenue.py")
    assert run(program, tmp_path, release_0_2.env()) == "sale 1: acme has earned 50\n"
    assert run(program, tmp_path) == "sale 2: acme has earned 100\n"


def test_the_django_project_of_0_2_passes_its_own_tests(release_0_2, tmp_path):
    project = shutil.copytree(release_0_2.checkout / "examples/django_shop", tmp_path / "shop")
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT)]))
    env = os.environ | {"PYTHONPATH": path, "DJANGO_SETTINGS_MODULE": "settings"}
    command = [sys.executable, "manage.py", "test", "billing"]
    done = subprocess.run(command, cwd=project, env=env, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert "Ran 6 tests" in done.stderr
