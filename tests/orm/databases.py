import psycopg
import pytest

from testbed.mariadb import MariaDbServer
from tests.orm import shops
from tests.orm.shops import new_name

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
    folder = tmp_path_factory.mktemp("log")
    with shops.running(request.param, new_database(), new_database(), folder) as process:
        yield process
