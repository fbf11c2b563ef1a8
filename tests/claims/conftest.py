import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import psycopg
import pytest

from testbed.mariadb import MariaDbServer
from tests.claims import shops
from tests.claims.shops import new_name

SERVERS = [pytest.param(each, marks=pytest.mark.servers) for each in ("postgres", "mariadb")]


@pytest.fixture(scope="session")
def mariadb():
    with MariaDbServer() as server:
        yield server


@pytest.fixture(scope="module", params=["sqlite", *SERVERS])
def new_database(request, tmp_path_factory):
    """Makes empty databases of one kind, and gives their URLs."""
    folder, made = tmp_path_factory.mktemp("shop"), []

    def new_database():
        name = new_name()
        if request.param == "sqlite":
            return f"sqlite:///{folder}/{name}.db"
        if request.param == "mariadb":
            return shops.create_mariadb(request.getfixturevalue("mariadb"), name)
        made.append(name)
        return shops.create_postgres(name)

    yield new_database
    for name in made:
        with psycopg.connect(shops.postgres_url(), autocommit=True) as connection:
            connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture(scope="module")
def application(request, new_database, tmp_path_factory):
    """A process that runs the framework, since Django can be set up only once in each."""
    arguments = request.param, new_database(), new_database(), tmp_path_factory.mktemp("log")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        process.submit(shops.open_shop, *arguments).result()
        yield process
