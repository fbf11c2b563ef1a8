import os
import uuid
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

import sequencer
from testbed.pgbouncer import PgBouncer
from testbed.postgres import PostgresServer
from tests.support.faults import HookedLog, HookedStore

pytest_plugins = [
    "tests.orm.databases",
    "tests.support.cli_runner",
    "tests.support.documents",
    "tests.support.release",
    "tests.support.serving",
]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def on_servers(*names):
    return [pytest.param(name, marks=pytest.mark.servers) for name in names]


@pytest.fixture
def name():
    """An application name that keeps a test apart from the others on shared servers."""
    return f"test-{uuid.uuid4().hex[:12]}"


@pytest.fixture(scope="session")
def pooler():
    """PgBouncer in transaction mode, before a server whose default isolation does not suit us."""
    config = {"default_transaction_isolation": "serializable"}
    with PostgresServer(config) as server, PgBouncer(server) as pooler:
        yield pooler


@pytest.fixture
def url_of(tmp_path, request):
    def url_of(backend):
        if backend == "memory":
            return "memory://"
        if backend == "sqlite":
            return f"sqlite:///{tmp_path}/numbers.db"
        if backend == "pgbouncer":
            return request.getfixturevalue("pooler").url
        variable = f"SEQUENCER_TEST_{backend.upper()}"
        if variable not in os.environ:
            pytest.fail(f"{variable} is not set: run `make test`, or `make test-fast`")
        return os.environ[variable]

    return url_of


@pytest.fixture(params=["memory", "sqlite", *on_servers("postgres", "pgbouncer", "kafka")])
def log_url(request, url_of):
    return url_of(request.param)


@pytest.fixture(params=["memory", "sqlite", *on_servers("postgres", "pgbouncer", "redis")])
def store_url(request, url_of):
    return url_of(request.param)


@dataclass
class Deployment:
    backend: str
    log: str
    store: str
    name: str

    def connect(self, **settings):
        return sequencer.connect(self.log, self.store, **self.settings(settings))

    def settings(self, overrides):
        return {"name": self.name, "partitions": 1} | overrides

    @property
    def env(self):
        """The environment in which a `sequencer` process uses this deployment."""
        return os.environ | {
            "SEQUENCER_LOG": self.log,
            "SEQUENCER_STORE": self.store,
            "SEQUENCER_NAME": self.name,
        }


@pytest.fixture(params=["sqlite", *on_servers("postgres", "kafka")])
def deployment(request, url_of, name):
    """A new application on each durable backend: SQLite, PostgreSQL, and Kafka with Redis."""
    store = "redis" if request.param == "kafka" else request.param
    return Deployment(request.param, url_of(request.param), url_of(store), name)


@pytest.fixture
def embedded(url_of, name):
    """A new application on SQLite, for behaviour that does not depend on the backend."""
    return Deployment("sqlite", url_of("sqlite"), url_of("sqlite"), name)


@pytest.fixture
def log():
    return HookedLog()


@pytest.fixture
def store():
    return HookedStore()
