"""Projectors as a user meets them: the example, the command line, and mistakes."""

import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from types import ModuleType

import httpx
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import MetaData, create_engine, text
from sqlalchemy.ext.asyncio import create_async_engine

import sequencer
from sequencer.sqlalchemy import projector, projectors_table
from tests.recovery import harm
from tests.support.faults import until

ROOT = Path(__file__).parents[3]
TWO_PROJECTORS = """
from revenue import engine, projector, revenue

@projector("strict", engine)
def strict(batch, session):
    assert all(event.payload["cents"] > 0 for event in batch.events), "a refund"
"""


@pytest.fixture
def engine(tmp_path):
    engine, metadata = create_engine(f"sqlite:///{tmp_path}/app.db"), MetaData()
    projectors_table(metadata)
    with engine.connect() as connection:
        [(what, table)] = compare_metadata(MigrationContext.configure(connection), metadata)
    assert (what, table.name) == ("add_table", "sequencer_projector")
    metadata.create_all(engine)
    yield engine
    engine.dispose()


@pytest.fixture
def seq():
    with sequencer.connect_blocking("memory://") as seq:
        seq.next("acme", "ticket")
        seq.next("acme", "ticket")
        yield seq


async def test_the_example_runs_beside_a_projector_that_fails(tmp_path):
    shutil.copy(ROOT / "examples/revenue.py", tmp_path)
    (tmp_path / "both.py").write_text(TWO_PROJECTORS)
    env = os.environ | {"SEQUENCER_LOG": "sqlite:///shop.db", "PYTHONPATH": str(ROOT)}
    place = {"cwd": tmp_path, "env": env, "text": True}
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    def shows(*lines):
        with suppress(httpx.TransportError):
            page = httpx.get(f"http://127.0.0.1:{port}/metrics", trust_env=False, verify=False)
            return all(f"sequencer_projector_{line}" in page.text for line in lines)

    def python(*words, exits=0):
        done = subprocess.run([sys.executable, *words], capture_output=True, **place)
        assert exits in (None, done.returncode), done.stderr
        return done.stdout + done.stderr

    def cli(*words, exits=0):
        return python("-m", "sequencer", "projectors", *words, exits=exits)

    assert "shop.db" in cli("run", "both", "--no-wait", exits=2)  # It creates no log.
    command = [sys.executable, "-m", "sequencer", "projectors", "run", "both"]
    with subprocess.Popen([*command, "--metrics-port", str(port)], **place) as runner:
        try:
            await until(lambda: shows('failing{projector="revenue"} 1'))  # It waits for the log.
            assert python("revenue.py", "acme", "-50") == "sale 1: acme has earned -50\n"
            assert python("revenue.py", "acme", "1250") == "sale 2: acme has earned 1200\n"
            held_up = 'failing{projector="strict"} 1', 'lag_events{projector="strict"} 2'
            await until(lambda: shows('failing{projector="revenue"} 0', *held_up))
            await until(lambda: "held up" in cli("status", "both:strict", exits=None))
        finally:
            runner.terminate()
    assert runner.returncode == 0
    status = cli("status", "both", exits=1)
    assert "revenue: ok, lag 0\nstrict: failing, lag 2\n  held up by event 1 of" in status
    cli("skip", "both:strict", "--offset", "1", "--reason", "a refund")
    cli("reset", "both:revenue")
    assert [each["lag"] for each in json.loads(cli("status", "both", "--json"))] == [2, 2]
    cli("run", "both", "--no-wait")
    status = cli("status", "both")
    assert "strict: ok, lag 0\n  skipped event 1 of partition 0 (AssertionError: a ref" in status


@pytest.mark.parametrize(
    ("source", "words", "cause"),
    [
        ("", ["run"], "holds no function"),
        ("a, b = make('x'), make('x')", ["status"], "two projectors are named 'x'"),
        ("a, b = make('x'), make('y')", ["reset"], "name one"),
        (
            "a = make('x')",
            ["skip", "--offset=1", "--reason=bad"],
            "is the database up, and migrated?",
        ),
    ],
)
def test_the_command_line_names_a_mistake(cli, tmp_path, monkeypatch, name, source, words, cause):
    module = name.replace("-", "_")
    (tmp_path / f"{module}.py").write_text(
        "import sqlalchemy as sa, sequencer.sqlalchemy\n"
        "engine = sa.create_engine('sqlite://', poolclass=sa.NullPool)\n"
        f"make = lambda name: sequencer.sqlalchemy.projector(name, engine)(print)\n{source}"
    )
    monkeypatch.setattr(sys, "path", list(sys.path))
    result = cli("projectors", *words, module, exits=2, SEQUENCER_LOG="memory://")
    assert cause in result.output


def test_a_function_that_exits_ends_only_its_own_projector(cli, engine, tmp_path, monkeypatch):
    log = f"sqlite:///{tmp_path}/shop.db"
    with sequencer.connect_blocking(log) as seq:
        seq.next("acme", "ticket")
    module = ModuleType("quitting")
    module.quits = projector("quits", engine)(lambda batch, session: sys.exit(0))
    monkeypatch.setitem(sys.modules, "quitting", module)
    result = cli("projectors", "run", "quitting", exits=1, SEQUENCER_LOG=log)
    assert "projector 'quits' has ended" in result.output


def test_a_commit_inside_the_function_keeps_no_part_of_a_batch(engine, seq):
    with engine.begin() as connection:
        connection.execute(text("CREATE TABLE seen (n)"))

    @projector("eager", engine)
    def eager(batch, session):
        for event in batch.events:
            session.execute(text("INSERT INTO seen VALUES (:n)"), {"n": event.result})
            session.commit()
            assert event.result == 1

    with pytest.raises(sequencer.ProjectorFailed, match="event 2"):
        eager.catch_up(seq)
    with engine.connect() as connection:
        assert connection.scalars(text("SELECT n FROM seen")).all() == [1]


async def test_a_projector_learns_what_a_resume_gave_up_and_where_the_log_moved(
    engine, embedded, tmp_path
):
    await harm.fill(embedded, 5)
    harm.delete(embedded, 2, 3)
    async with harm.admin_of(embedded) as admin:
        await admin.resume("bad sector")
        await admin.copy(f"sqlite:///{tmp_path}/copy.db", seal=True)
    lost = []
    picky = projector("picky", engine, commands=["sell"])(lambda batch, _: lost.extend(batch.lost))
    with (
        sequencer.connect_blocking(embedded.log, name=embedded.name) as seq,
        pytest.raises(sequencer.LogSealed, match=r"copy\.db"),
    ):
        picky.run(seq)
    assert lost == [(0, 2, 3)]


def test_what_could_not_keep_the_promise_is_refused(engine, seq):
    async def never_awaited(batch, session):
        pass

    def never_iterated(batch, session):
        yield

    async def neither(batch, session):
        yield

    def decorated(function):
        return lambda batch, session: function(batch, session)

    for lazy in (never_awaited, never_iterated, neither):
        with pytest.raises(sequencer.InvalidInput, match="async"):
            projector("a", engine)(lazy)
        with pytest.raises(sequencer.ProjectorFailed, match="async"):
            projector("a", engine)(decorated(lazy)).catch_up(seq)
    with pytest.raises(sequencer.InvalidInput, match="create_engine"):
        projector("a", create_async_engine("postgresql+psycopg://"))
    with pytest.raises(sequencer.InvalidInput, match="lower-case"):
        projector("Revenue", engine)
    with pytest.raises(sequencer.UsageError, match="AUTOCOMMIT"):
        projector("a", engine.execution_options(isolation_level="AUTOCOMMIT"))(print).catch_up(seq)
    with pytest.raises(sequencer.UsageError, match="connect_blocking"):
        projector("a", engine)(print).catch_up(sequencer.connect("memory://"))
