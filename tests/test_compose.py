"""What docker-compose.yml promises, as far as it shows without a Docker engine."""

import re
from pathlib import Path

import pytest
import yaml

from testbed.jars import KAFKA_VERSION

COMPOSE = yaml.safe_load((Path(__file__).parents[1] / "docker-compose.yml").read_text())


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
