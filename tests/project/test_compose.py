"""What docker-compose.yml promises, as far as it shows without a Docker engine."""

import json
import re
import tomllib
from pathlib import Path

import pytest
import yaml

from hatch_build import MOVED, PACKAGE
from sequencer.api.settings import ConnectSettings
from sequencer.server.access import Gate
from testbed.jars import KAFKA_VERSION

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
IMAGE = dict(re.findall(r"^([A-Z]+) (.*)", (ROOT / "Dockerfile").read_text(), re.MULTILINE))


@pytest.fixture(params=["kafka", "redis", "postgres"])
def service(request):
    return COMPOSE["services"][request.param]


def test_the_image_is_pinned_to_a_release(service):
    assert re.fullmatch(r"[\w/]+:\d+(\.\d+)+(-alpine)?", service["image"])


def test_the_port_is_published_on_loopback_only(service):
    assert {port.split(":")[0] for port in service["ports"]} == {"127.0.0.1"}


def test_there_is_a_health_check(service):
    assert service["healthcheck"]["test"][0] in ("CMD", "CMD-SHELL")


def test_the_data_is_in_a_named_volume(service):
    (volume,) = service["volumes"]
    assert volume.split(":")[0] in COMPOSE["volumes"]


def test_kafka_is_the_tested_release_and_writes_to_its_volume():
    kafka = COMPOSE["services"]["kafka"]
    assert kafka["image"] == f"apache/kafka:{KAFKA_VERSION}"
    assert kafka["volumes"] == [f"kafka:{kafka['environment']['KAFKA_LOG_DIRS']}"]


def test_kafka_advertises_one_address_to_the_host_and_one_to_containers():
    kafka = COMPOSE["services"]["kafka"]
    bound, advertised = (
        dict(listener.split("://") for listener in kafka["environment"][key].split(","))
        for key in ("KAFKA_LISTENERS", "KAFKA_ADVERTISED_LISTENERS")
    )
    assert kafka["ports"] == [advertised["HOST"] + bound["HOST"]]
    assert advertised["CONTAINERS"] == "kafka" + bound["CONTAINERS"]


def test_the_worker_waits_for_the_servers_that_it_names():
    worker, kafka = COMPOSE["services"]["worker"], COMPOSE["services"]["kafka"]
    log, store = (worker["environment"][f"SEQUENCER_{key}"] for key in ("LOG", "STORE"))
    assert log.replace("kafka:", "CONTAINERS:", 1) in kafka["environment"][
        "KAFKA_ADVERTISED_LISTENERS"
    ].split(",")
    assert store.startswith("redis://redis:")
    assert worker["depends_on"] == {
        server: {"condition": "service_healthy"} for server in ("kafka", "redis")
    }


def test_the_cli_takes_the_worker_s_command_and_the_health_check_asks_its_port(cli):
    worker = COMPOSE["services"]["worker"]
    assert json.loads(IMAGE["ENTRYPOINT"]) == ["sequencer"]
    assert "no log is set" in cli(*worker["command"], exits=2).stderr
    assert f":{worker['command'][-1]}/ready" in worker["healthcheck"]["test"][-1]


def test_the_server_takes_its_settings_and_answers_to_the_other_containers(cli):
    server = COMPOSE["services"]["server"]
    assert "no log is set" in cli(*server["command"], exits=2).stderr
    port = server["command"][-1].partition(":")[2]
    assert server["ports"] == [f"127.0.0.1:{port}:{port}"]
    assert f":{port}/ready" in server["healthcheck"]["test"][-1]
    assert "serve" in IMAGE["RUN"]
    variables = server["environment"]
    token = variables["SEQUENCER_TOKEN"].partition(":-")[2].removesuffix("}")
    gate = Gate(ConnectSettings(token=token, allowed_hosts=variables["SEQUENCER_ALLOWED_HOSTS"]))
    gate.check_host(f"server:{port}".encode())


def test_the_image_gets_all_that_the_package_is_built_from_and_does_not_run_as_root():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = {
        PACKAGE,
        *MOVED,
        "hatch_build.py",
        *project["project"]["license-files"],
        project["project"]["readme"],
        "pyproject.toml",
        "constraints.txt",
    }
    rules = (ROOT / ".dockerignore").read_text().split()
    assert {rule[1:] for rule in rules if rule.startswith("!")} == needed
    assert int(IMAGE["USER"]) > 0
