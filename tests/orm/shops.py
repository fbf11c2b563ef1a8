"""One small application on each framework, and a way to run a test's body inside it."""

import importlib
import multiprocessing
import os
import uuid
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from urllib.parse import unquote, urlsplit

import psycopg
import pymysql
import pytest

SERIES = {
    "invoice": {"format": "INV-{0}"},
    "ordered": {"format": "ORD-{0}", "chronological": True},
    "short": {"format": "S-{0}", "reset": "yearly", "unique_within": "period"},
    "till": {"format": "T/{branch}/{0}"},
    "yearly": {"format": "{YYYY}-{0}", "reset": "yearly"},
}
# No flush is due while a test freezes a process, which would then hold the log's lock.
SETTINGS = {"series": SERIES, "partitions": 1, "flush_interval_seconds": 60}

shop = None


class Rollback(Exception):
    pass


def new_name():
    return f"shop_{uuid.uuid4().hex[:12]}"


def postgres_url():
    if "SEQUENCER_TEST_POSTGRES" not in os.environ:
        pytest.fail("SEQUENCER_TEST_POSTGRES is not set: run `make test`, or `make test-fast`")
    return os.environ["SEQUENCER_TEST_POSTGRES"]


def create_postgres(name):
    with psycopg.connect(postgres_url(), autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    return urlsplit(postgres_url())._replace(path=f"/{name}").geturl()


def create_mariadb(server, name):
    with pymysql.connect(host="127.0.0.1", port=server.port, user="testbed") as connection:
        connection.cursor().execute(f"CREATE DATABASE {name}")
    return urlsplit(server.url)._replace(path=f"/{name}").geturl()


def django_database(url):
    parts = urlsplit(url)
    if parts.scheme == "sqlite":
        return {"ENGINE": "django.db.backends.sqlite3", "NAME": parts.path[1:]}
    return {
        "ENGINE": f"django.db.backends.{parts.scheme}",
        "NAME": parts.path[1:],
        "USER": parts.username,
        "PASSWORD": unquote(parts.password or ""),
        "HOST": parts.hostname,
        "PORT": parts.port,
    }


def open_shop(framework, *arguments):
    global shop
    shop = importlib.import_module(f"tests.orm.{framework}_shop").Shop(*arguments)


@contextmanager
def running(*arguments):
    """A process that runs the framework, since Django can be set up only once in each."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        process.submit(open_shop, *arguments).result()
        yield process


def run(module, name, arguments):
    shop.tenant = new_name()
    getattr(importlib.import_module(module), name).body(shop, *arguments)


def inside(*frameworks, cases=((),)):
    """Makes a test of a function that is given the shop, in the application's process."""

    def decorate(body):
        @pytest.mark.parametrize("case", cases, ids=lambda case: "-".join(map(str, case)))
        @pytest.mark.parametrize("application", frameworks, indirect=True)
        def test(application, case):
            application.submit(run, body.__module__, body.__name__, case).result()

        test.body = body
        return test

    return decorate


class BaseShop:
    """`atomic` nests. The alias "other" is a second database with the same log."""

    tenant = None

    @property
    def documents(self):
        return self.issuer.connection.documents

    def sell(self, series="invoice", using="default", **more):
        with self.atomic(using):
            number = self.issue(series, using, **more).value
            self.save(number, using)
        return number

    @contextmanager
    def rolled_back(self):
        with pytest.raises(Rollback), self.atomic():
            yield
            raise Rollback

    def statuses(self, series="invoice"):
        return [number.status for number in self.documents.numbers(self.tenant, series)]

    def audit(self, count, series="invoice"):
        """The table and the log hold the same numbers, once each and with no gap."""
        logged = list(self.documents.numbers(self.tenant, series))
        found = [(number.counter, number.status) for number in logged]
        assert found == [(n, "committed") for n in range(1, count + 1)], found
        saved = self.saved("default") + self.saved("other")
        assert sorted(saved) == sorted(number.value for number in logged), saved
