"""The claims table in tests/format_3/claims opens and goes on, with its log and without.

Django numbered INV-1 and INV-2, ORD-1 for order 1, and S-1 in 2025. It then made INV-2 void, and
died before it told the log.
"""

import shutil
from contextlib import closing
from datetime import date

import pytest
from sqlalchemy import NullPool, create_engine
from sqlalchemy.orm import Session

import sequencer
from sequencer.sqlalchemy import Numbers
from tests.recovery import harm
from tests.upgrading import test_format_3

FILES = test_format_3.FILES / "claims"
SERIES = {
    "invoice": {"format": "INV-{0}"},
    "ordered": {"format": "ORD-{0}", "chronological": True},
    "short": {"format": "S-{0}", "reset": "yearly", "unique_within": "period"},
}


@pytest.fixture
def engine(tmp_path):
    shutil.copyfile(FILES / "shop.sqlite", tmp_path / "shop.db")
    return create_engine(f"sqlite:///{tmp_path}/shop.db", poolclass=NullPool)


@pytest.fixture
def numbers(embedded):
    with closing(Numbers(embedded.log, series=SERIES, **embedded.settings({}))) as numbers:
        yield numbers


@pytest.fixture
async def its_log(embedded):
    async with harm.admin_of(embedded) as admin:
        await admin.import_log(FILES / "export.jsonl")


@pytest.fixture
def issue(engine, numbers):
    def issue(series, **arguments):
        with Session(engine) as session, session.begin():
            return numbers.issue(session, "müller", series, **arguments).value

    return issue


def sql(engine, statement):
    with engine.begin() as connection:
        result = connection.exec_driver_sql(statement)
        return result.scalars().all() if result.returns_rows else None


def test_it_goes_on_with_its_log(its_log, engine, numbers, issue):
    assert [issue("ordered", object_ref=("order", n)) for n in (1, 2)] == ["ORD-1", "ORD-2"]
    assert sql(engine, "SELECT count(*) FROM sequencer_claim WHERE kind = 'lock'") == [1]
    assert issue("invoice") == "INV-3"
    assert sql(engine, "SELECT count(*) FROM sequencer_claim WHERE kind = 'void'") == [1]
    numbers.reclaim(engine)
    void = numbers.connection.documents.find("müller", "invoice", "INV-2")
    assert (void.status, void.reason) == ("void", "wrong customer")


def test_its_fence_holds_against_an_empty_log(issue):
    assert [issue("invoice"), issue("ordered")] == ["INV-3", "ORD-2"]
    assert [issue("short", at=date(year, 6, 1)) for year in (2025, 2026)] == ["S-2", "S-1"]


def test_a_newer_table_is_refused_and_left_alone(its_log, engine, numbers, issue):
    sql(engine, """UPDATE sequencer_claim SET content = '{"format": 2}' WHERE id = 'table'""")
    before = sql(engine, "SELECT id FROM sequencer_claim")
    for call in (lambda: issue("invoice"), lambda: numbers.reclaim(engine)):
        with pytest.raises(sequencer.NewerFormat, match="sequencer_claim has format 2"):
            call()
    assert sql(engine, "SELECT id FROM sequencer_claim") == before
    assert numbers.peek("müller", "invoice") == "INV-3"
