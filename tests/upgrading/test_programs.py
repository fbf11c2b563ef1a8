"""The programs in the last release's manual and examples run unchanged on this version."""

import re

import pytest

from testbed.worker import environment
from tests.project.test_docs import run
from tests.worker.fleet import Fleet

ORDER_TWICE = """
import httpx, os
os.environ["SEQUENCER_LOG"] = "sqlite:///shop.db"
async with lifespan(api), httpx.AsyncClient(transport=httpx.ASGITransport(api)) as http:
    url, key = "http://service/shops/acme/orders?sku=", {"Idempotency-Key": "cart"}
    assert (await http.post(url + "A1", headers=key)).json() == {"order": 1000}
    assert (await http.post(url + "B2", headers=key)).status_code == 422"""


def blocks(release, *, with_client):
    pages = "".join(page.read_text() for page in sorted(release.checkout.glob("**/*.md")))
    found = re.findall(r"```python\n(.*?)```", pages, re.S)
    return [block for block in found if ("Client(" in block) == with_client]


def example(release, name):
    return (release.checkout / "examples" / name).read_text()


def test_the_blocks_of_its_manual_run(release, tmp_path_factory):
    found = blocks(release, with_client=False)
    assert len(found) == 9
    for block in found:
        run(block, tmp_path_factory.mktemp("block"))


@pytest.mark.servers
def test_its_client_block_runs_against_its_worker_example(release, url_of, tmp_path, monkeypatch):
    [block] = blocks(release, with_client=True)
    monkeypatch.setenv("PYTHONPATH", str(release.checkout / "examples"))
    with Fleet(url_of("kafka"), url_of("redis"), 1) as fleet:
        fleet.worker(app="worker_app:app").start()
        printed = run(block, tmp_path, environment({"log": fleet.log, "name": fleet.name}))
    assert printed.startswith("{'order': 1000, 'sku': 'A1'}\n1\ninvoice-")


def test_its_own_processor_goes_on_from_the_store_that_the_release_left(release, tmp_path):
    program = example(release, "own_processor.py")
    assert run(program, tmp_path, release.env()) == "acme 1000\nacme 1001\nbolt 1000\n"
    assert run(program, tmp_path) == "acme 1002\nacme 1003\nbolt 1001\n"


def test_its_resolver_example_runs(release, tmp_path):
    assert run(example(release, "invoices_in_sql.py"), tmp_path).splitlines() == [
        "saved INV-0001",
        "Reclaimed(expired=1, committed=1, left_open=0)",
        "next INV-0002",
    ]


def test_its_web_service_runs(release, tmp_path):
    run(example(release, "fastapi_service.py") + ORDER_TWICE, tmp_path)
