"""A copy of the application's database lacks the later claims, and so must release nothing."""

import shutil
from contextlib import closing

import psycopg
import pytest
from sqlalchemy import create_engine, make_url
from sqlalchemy.orm import Session
from sqlalchemy.pool import NullPool

from sequencer.sqlalchemy import Numbers
from testbed.postgres import PostgresServer
from tests.orm.shops import SETTINGS
from tests.orm.sqlalchemy_shop import metadata, with_driver


@pytest.fixture
def numbers():
    with closing(Numbers("memory://", **SETTINGS)) as numbers:
        yield numbers


def new_shop(url):
    engine = create_engine(url, poolclass=NullPool)
    metadata.create_all(engine)
    return engine


def sell(numbers, engine):
    with Session(engine) as session, session.begin():
        return numbers.issue(session, "acme", "invoice").value


def sell_and_leave_open(numbers, engine):
    with engine.begin() as connection, Session(connection) as session:
        numbers.issue(session, "acme", "invoice")


@pytest.mark.parametrize("name", ["copy.db", "shop.db"])
def test_a_copy_of_a_file_settles_nothing_even_at_the_same_path(numbers, tmp_path, name):
    file, real = tmp_path / "shop.db", new_shop(f"sqlite:///{tmp_path}/shop.db")
    sell(numbers, real)
    shutil.copy(file, tmp_path / "backup")
    sell_and_leave_open(numbers, real)
    file.rename(tmp_path / "aside")
    (tmp_path / "backup").rename(tmp_path / name)
    assert numbers.reclaim(new_shop(f"sqlite:///{tmp_path}/{name}")) == 0
    (tmp_path / "aside").rename(file)
    assert numbers.reclaim(real) == 1
    assert sell(numbers, real) == "INV-3"


@pytest.mark.servers
def test_a_dump_on_another_server_settles_nothing_and_a_restart_changes_nothing(numbers):
    def shop_without_privileges(server):
        with psycopg.connect(server.url, autocommit=True) as connection:
            connection.execute("CREATE ROLE shop LOGIN PASSWORD 'shop'")
            connection.execute("CREATE DATABASE shop OWNER shop")
        url = make_url(with_driver(server.url))
        return new_shop(url.set(username="shop", password="shop", database="shop"))

    with PostgresServer() as production, PostgresServer() as staging:
        real, copy = map(shop_without_privileges, (production, staging))
        sell(numbers, real)
        claims = metadata.tables["sequencer_claim"]
        with real.connect() as source, copy.begin() as target:
            target.execute(claims.insert(), source.execute(claims.select()).mappings().all())
        sell_and_leave_open(numbers, real)
        assert numbers.reclaim(copy) == 0
        production.kill()
        production.start()
        assert numbers.reclaim(real) == 1
        assert sell(numbers, real) == "INV-3"
