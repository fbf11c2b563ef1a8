"""A claims table in each schema: a copy settles nothing, and a second connection finds its own."""

import json
import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

import pytest
from sqlalchemy import create_engine, event, text
from sqlalchemy.orm import Session
from sqlalchemy.pool import NullPool

from sequencer.orm.claims import identity
from sequencer.orm.claims.rows import quoted_name
from sequencer.sqlalchemy import Numbers
from sequencer.sqlalchemy.database import AlchemyDatabase
from testbed.programs import INITDB
from tests.orm.shops import SETTINGS, django_database, new_name
from tests.orm.sqlalchemy_shop import metadata, with_driver

ON_POSTGRES = pytest.mark.parametrize("new_database", ["postgres"], indirect=True)
ON_SERVERS = pytest.mark.parametrize("new_database", ["postgres", "mariadb"], indirect=True)
pytestmark = pytest.mark.servers


@pytest.fixture
def numbers():
    with closing(Numbers("memory://", **SETTINGS)) as numbers:
        yield numbers


@pytest.fixture
def engine(new_database):
    engine = create_engine(with_driver(new_database()), poolclass=NullPool)
    metadata.create_all(engine)
    return engine


def clone(engine, schema):
    """Returns the engine as it sees a new schema with a copy of the claims table."""
    translated = engine.execution_options(schema_translate_map={None: schema})
    with engine.begin() as connection:
        table = quoted_name(AlchemyDatabase(connection), schema).replace("%", "%%")
        connection.exec_driver_sql(f"CREATE SCHEMA {table.rpartition('.')[0]}")
    metadata.create_all(translated)
    with engine.begin() as connection:
        connection.exec_driver_sql(f"INSERT INTO {table} SELECT * FROM sequencer_claim")
    return translated


def sell(numbers, engine, *, first=None, commits=True):
    with Session(engine) as session:
        if first:
            session.execute(text(first))
        number = numbers.issue(session, "acme", "invoice").counter
        if commits:
            session.commit()
    return number


def as_version_0_2_left_it(engine):
    with engine.begin() as connection:
        query = text("SELECT content FROM sequencer_claim WHERE id = 'table'")
        content = json.loads(connection.scalar(query))
        content.pop("schema")
        update = text("UPDATE sequencer_claim SET content = :content WHERE id = 'table'")
        connection.execute(update, {"content": json.dumps(content)})


@ON_SERVERS
@pytest.mark.parametrize("by", ["statement", "map"])
def test_a_rollback_in_another_schema_leaves_no_gap(numbers, engine, by):
    first, schema = None, new_name() + ("" if by == "statement" else " :a %s \"'`")
    translated = clone(engine, schema)
    if by == "statement":
        first = f"{'USE' if 'mysql' in engine.url.drivername else 'SET search_path ='} {schema}"
    else:
        engine = translated
    taken = [sell(numbers, engine, first=first, commits=each) for each in (True, False, True)]
    assert taken == [1, 2, 2]
    with translated.connect() as connection:
        claims = metadata.tables["sequencer_claim"]
        assert len(connection.execute(claims.select().where(claims.c.kind == "number")).all()) == 2


@ON_POSTGRES
@pytest.mark.parametrize("cloned_under", ["this version", "0.2"])
def test_a_cloned_schema_releases_nothing_of_the_original(numbers, engine, cloned_under):
    sell(numbers, engine)
    if cloned_under == "0.2":
        as_version_0_2_left_it(engine)
    copy = clone(engine, "staging")
    for real, other in [(engine, copy), (copy, engine)]:
        with Session(real) as session, session.begin():
            numbers.issue(session, "acme", "invoice")
            assert numbers.reclaim(other) == 0
    found = numbers.connection.documents.numbers("acme", "invoice")
    assert [each.status for each in found] == ["committed"] * 3


@ON_POSTGRES
def test_a_session_looks_at_its_table_again_only_when_it_changes_its_schema(numbers, engine):
    sell(numbers, engine)
    clone(engine, "other")
    looks = []
    event.listen(
        engine, "before_cursor_execute", lambda *call: looks.append("pg_control" in call[2])
    )
    with engine.connect() as connection, patch.object(identity, "_TRUSTED_SECONDS", 600):
        for schema in ("public", "public", "other"):
            sell(numbers, connection, first=f"SET search_path = {schema}")
        assert sum(looks) == 2
        fenced = "SELECT count(*) FROM {}.sequencer_claim WHERE kind = 'number'"
        assert [connection.scalar(text(fenced.format(s))) for s in ("public", "other")] == [3, 2]


@ON_POSTGRES
def test_a_map_to_a_schema_without_the_table_uses_the_default_one(numbers, engine):
    assert sell(numbers, engine.execution_options(schema_translate_map={None: "pg_catalog"})) == 1


@ON_POSTGRES
def test_a_dump_of_the_applications_schema_alone_goes_on(new_database):
    urls = [new_database(), new_database()]
    engines = [create_engine(with_driver(url), poolclass=NullPool) for url in urls]
    metadata.create_all(engines[0])
    with closing(Numbers(urls[0], **SETTINGS)) as numbers:
        assert [sell(numbers, engines[0]) for _ in range(3)] == [1, 2, 3]
    programs = INITDB.path().resolve().parent
    dump = subprocess.check_output([programs / "pg_dump", "-n", "public", urls[0]])
    subprocess.run([programs / "psql", "-q", urls[1]], input=dump, capture_output=True, check=True)
    with closing(Numbers(urls[1], **SETTINGS)) as numbers:
        assert sell(numbers, engines[1]) == 4


DJANGO_TENANTS = """
import json, sys, threading
import django
from django.conf import settings

database = json.loads(sys.argv[1]) | {"ENGINE": "django_tenants.postgresql_backend"}
shared, own = ["django_tenants", "tests.orm.tenants"], ["sequencer.django", "tests.orm.djangoshop"]
settings.configure(
    DATABASES={"default": database},
    DATABASE_ROUTERS=["django_tenants.routers.TenantSyncRouter"],
    SHARED_APPS=shared,
    TENANT_APPS=own,
    INSTALLED_APPS=[*shared, "django.contrib.contenttypes", *own],
    TENANT_MODEL="tenants.Client",
    TENANT_DOMAIN_MODEL="tenants.Client",
    TENANT_LIMIT_SET_CALLS=True,
    SEQUENCER={"series": {"invoice": {"format": "INV-{0}"}}},
    DEFAULT_AUTO_FIELD="django.db.models.AutoField",
)
django.setup()
from django.core.management import call_command
from django.db import connection, transaction
from django_tenants.clone import CloneSchema
from django_tenants.utils import schema_context
from tests.orm.djangoshop.models import Invoice

connection.cursor().execute("CREATE SCHEMA a")
call_command("migrate_schemas", shared=True, run_syncdb=True, verbosity=0)
from tests.orm.tenants.models import Client
Client.objects.bulk_create([Client(schema_name="a")])
call_command("migrate_schemas", schema_name="a", run_syncdb=True, verbosity=0)
CloneSchema().clone_schema("a", "b")

def reclaim_in_b():
    with schema_context("b"):
        call_command("sequencer", "documents", "reclaim")
    connection.close()

with schema_context("a"):
    with transaction.atomic():
        Invoice.objects.create(tenant="a")
        (other := threading.Thread(target=reclaim_in_b)).start()
        other.join()
    with transaction.atomic():
        Invoice.objects.create(tenant="a")
        transaction.set_rollback(True)
    Invoice.objects.create(tenant="a")
    print(*Invoice.objects.order_by("pk").values_list("number", flat=True))
"""


@ON_POSTGRES
def test_django_tenants_with_cloned_schemas(new_database):
    database = json.dumps(django_database(new_database()))
    root = Path(__file__).parents[3]
    done = subprocess.run(
        [sys.executable, "-c", DJANGO_TENANTS, database], cwd=root, text=True, capture_output=True
    )
    assert done.stdout.endswith(f"INV-1 INV-2{os.linesep}"), done.stdout + done.stderr
    assert "recorded as taken" not in done.stderr
