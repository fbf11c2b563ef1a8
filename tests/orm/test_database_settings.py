"""Whatever Django and SQLAlchemy accept as their database's settings gives a working log."""

import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import pytest
from django.db.utils import ConnectionHandler
from sqlalchemy import URL, create_engine, text
from sqlalchemy.ext.asyncio import create_async_engine

import sequencer
from sequencer.django.settings import _log_beside
from sequencer.sqlalchemy.urls import log_url
from storage_adapters.postgres.url import parse_postgres_url
from testbed.pgbouncer import PgBouncer
from testbed.postgres import PostgresServer

PASSWORD = "p @ss+w/rd?%41"
WITHOUT_PSYCOPG = """
import sys, types, django
from django.conf import settings

sys.modules["psycopg"] = None
settings.configure(INSTALLED_APPS=["sequencer.django"])
django.setup()
from django.db import connections
from sequencer.django.settings import check_settings

connections["default"] = types.SimpleNamespace(vendor="postgresql", settings_dict={})
print(*check_settings())
"""


@pytest.fixture(scope="module")
def server():
    """It also listens in `server.sockets`, which is named as Cloud SQL names its folders."""
    with tempfile.TemporaryDirectory(suffix="~project:region:instance") as folder:
        Path(folder).chmod(0o777)
        with PostgresServer({"unix_socket_directories": folder}) as server:
            server.sockets = folder
            server.sql(f"CREATE ROLE app LOGIN SUPERUSER PASSWORD '{PASSWORD}'")
            yield server


def django_log(**database):
    """The log's URL for these settings. It makes no connection."""
    return _log_beside(ConnectionHandler({"default": database})["default"])


def postgres_log(server, **changes):
    usual = {"NAME": "postgres", "USER": "app", "PASSWORD": PASSWORD, "HOST": "127.0.0.1"}
    database = usual | {"PORT": server.port} | changes
    return django_log(ENGINE="django.db.backends.postgresql", **database)


def next_at(url, name):
    with sequencer.connect_blocking(url, name=name, partitions=1) as seq:
        return seq.next("acme", "order")


@pytest.mark.servers
def test_each_way_to_write_djangos_settings_leads_to_the_same_log(server, name, monkeypatch):
    monkeypatch.setenv("PGHOST", server.sockets)
    monkeypatch.setenv("PGPORT", str(server.port))
    ways = [
        {},
        {"HOST": server.sockets},
        {"HOST": Path(server.sockets), "PORT": f"{server.port} "},
        {"HOST": f"{server.sockets}/none,{server.sockets}", "PORT": ""},
        {"PORT": None},
        {"HOST": None, "PORT": 0},
        {"OPTIONS": dict.fromkeys(["sslmode", "connect_timeout", "service", "assume_role"])},
        {"OPTIONS": {"options": "-c search_path=shop -c timezone=UTC+3", "connect_timeout": 5}},
        {"OPTIONS": {"pool": True, "isolation_level": 4, "prepare_threshold": None}},
    ]
    for number, changes in enumerate(ways, 1):
        assert next_at(postgres_log(server, **changes), name) == number, changes


@pytest.mark.parametrize(
    ("host", "port", "place"),
    [
        ("db", 5432, "db:5432"),
        ("::1", "", "[::1]"),
        ("a,b", "1", "a:1,b:1"),
        ("/run/pg", "", "%2Frun%2Fpg"),
        ("", "", ""),
    ],
)
def test_settings_that_worked_in_0_2_keep_their_url(host, port, place):
    engine = "django.db.backends.postgresql"
    url = django_log(ENGINE=engine, NAME="shop", USER="ann", HOST=host, PORT=port)
    assert url == f"postgresql://{place}/shop?user=ann"


def test_a_sqlite_uri_has_the_log_of_its_path(tmp_path):
    engine, file = "django.db.backends.sqlite3", tmp_path / "my shop.db"
    for name in (file, f"{file.as_uri()}?mode=rwc", f"file:{file}"):
        assert django_log(ENGINE=engine, NAME=name) == f"sqlite:///{tmp_path}/my shop.sequencer.db"
    assert django_log(ENGINE=engine, NAME="file::memory:?cache=shared") == "memory://"


def test_the_check_names_the_missing_driver():
    said = subprocess.check_output([sys.executable, "-c", WITHOUT_PSYCOPG], text=True)
    assert "sequencer.E001" in said
    assert 'pip install "plog-sequencer[postgres]"' in said


@pytest.fixture
def logins(server, name):
    """Settings for two short-lived logins of one role, in a new database that the role owns."""
    role = f"{name}'s \\role"
    server.sql(f'CREATE ROLE "{role}"')
    server.sql(f'CREATE DATABASE "{name}" OWNER "{role}"')
    users = [f"{name}-1", f"{name}-2"]
    for user in users:
        server.sql(f'CREATE ROLE "{user}" LOGIN PASSWORD \'{PASSWORD}\' IN ROLE "{role}"')
    return [{"NAME": name, "USER": user, "OPTIONS": {"assume_role": role}} for user in users]


def run_in(server, database, statement):
    url = server.url.replace("postgresql:", "postgresql+psycopg:").rpartition("/")[0]
    engine = create_engine(f"{url}/{database}")
    with engine.begin() as connection:
        connection.execute(text(statement))
    engine.dispose()


@pytest.mark.servers
def test_the_next_login_of_an_assumed_role_goes_on_with_the_log(server, logins, name, caplog):
    first, second = logins
    assert next_at(postgres_log(server, **first), name) == 1
    server.sql(f'DROP ROLE "{first["USER"]}"')  # It would fail if the login owned anything.
    assert next_at(postgres_log(server, **second), name) == 2
    assert not caplog.messages


@pytest.mark.servers
def test_a_role_is_assumed_through_a_pooler_and_left_on_no_session(server, logins, name):
    first, second = logins
    with PgBouncer(server, {"default_pool_size": 1}) as pooler:
        pooled = first | {"USER": "postgres", "PASSWORD": server.password, "PORT": pooler.port}
        assert next_at(postgres_log(server, **pooled), name) == 1
        run_in(pooler, name, "SELECT 1 / (current_user = 'postgres')::int")
    assert next_at(postgres_log(server, **second), name) == 2


@pytest.mark.servers
def test_a_log_that_the_login_made_in_0_2_keeps_working(server, logins, name, caplog):
    first, second = logins
    assert next_at(postgres_log(server, **first | {"OPTIONS": {}}), name) == 1
    assert next_at(postgres_log(server, **first), name) == 2
    [warning] = caplog.messages
    assert "REASSIGN OWNED" in warning
    role = first["OPTIONS"]["assume_role"]
    run_in(server, name, f'REASSIGN OWNED BY "{first["USER"]}" TO "{role}"')
    assert next_at(postgres_log(server, **second), name) == 3
    assert caplog.messages == [warning]


def engine_url(driver, host=None, port=None, **query):
    return URL.create(f"postgresql+{driver}", "app", PASSWORD, host, port, "postgres", query)


async def connects(url):
    engine = create_async_engine(url)
    async with engine.connect() as connection:
        answer = await connection.scalar(text("SELECT 1"))
    await engine.dispose()
    return answer == 1


@pytest.mark.servers
async def test_each_url_that_an_engine_connects_with_leads_to_the_same_log(server, name):
    port, here = server.port, ("127.0.0.1", server.port)
    # Nothing listens in the folder `none`.
    none, address = f"{server.directory}/none", f"127.0.0.1:{port}"
    as_text_too = [
        engine_url("psycopg", *here, options="-c search_path=shop -c timezone=UTC+3"),
        engine_url("psycopg", *here, options="-csearch_path=shop --timezone=UTC"),
        engine_url("psycopg").update_query_dict({"host": address}),
        engine_url("psycopg").update_query_dict({"host": [f"{none}:{port}", address]}),
        engine_url("asyncpg").update_query_dict({"host": [address, f"{none}:{port}"]}),
        engine_url("psycopg").update_query_dict({"host": server.sockets, "port": str(port)}),
        engine_url("asyncpg", *here, prepared_statement_cache_size="0", ssl="disable"),
        engine_url("asyncpg", *here, command_timeout="60", target_session_attrs="primary"),
    ]
    only_as_objects = [
        engine_url(driver, server.sockets, port) for driver in ("psycopg", "asyncpg")
    ]
    for url in (*as_text_too, *only_as_objects):
        assert await connects(url), url
    texts = [url.render_as_string(hide_password=False) for url in as_text_too]
    socket_file = f"{server.sockets}/.s.PGSQL.{port}"
    others = [*as_text_too, *only_as_objects, engine_url("pg8000", unix_sock=socket_file)]
    for number, url in enumerate([*texts, *map(log_url, others)], 1):
        async with sequencer.connect(url, name=name, partitions=1) as seq:
            assert await seq.next("acme", "order") == number


@pytest.mark.servers
def test_of_hosts_without_ports_any_may_be_the_one_that_is_up(server, name, monkeypatch):
    monkeypatch.setenv("PGPORT", str(server.port))
    hosts = ["127.0.0.1", f"{server.directory}/none"]
    for number, order in enumerate([hosts, hosts[::-1]], 1):
        url = log_url(engine_url("psycopg").update_query_dict({"host": order}))
        with closing(sequencer.connect_blocking(url, name=name, partitions=1)) as seq:
            assert seq.next("acme", "order") == number


@pytest.mark.parametrize(
    ("query", "options"),
    [
        ("password=a+b", {"password": "a+b"}),
        ("options=-ctimezone=UTC+3", {"options": "-ctimezone=UTC+3"}),
        ("options=-c%20timezone=UTC+3", {"options": "-c timezone=UTC+3"}),
        ("host=::1", {"host": "::1"}),
        ("host=/run/a:1", {"host": "/run/a:1"}),
        ("host=a,b&port=1,2", {"host": "a,b", "port": "1,2"}),
        ("host=a&host=b", {"host": "b,a", "target_session_attrs": "read-write"}),
    ],
)
def test_a_url_that_worked_in_0_2_leads_where_it_did(query, options):
    assert parse_postgres_url(f"postgresql:///shop?{query}").options == options
