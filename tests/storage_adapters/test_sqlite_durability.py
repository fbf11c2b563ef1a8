"""What was acknowledged survives a power cut, and no checkpoint runs beside a writer."""

import os
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from storage_adapters.errors import LogMismatch
from storage_adapters.events.event import Entry
from storage_adapters.ports import START, Checkpoint, Options
from storage_adapters.sqlite import connection, open_log
from storage_adapters.sqlite.files import Files
from testbed.programs import Program
from tests.storage_adapters.sqlite_helpers import output_of

COMPILER = Program("gcc", "a C compiler", "gcc", "gcc", "gcc")
TWENTY = """
log, store = run(open_log(URL, OPTIONS)), run(open_store(URL, OPTIONS))
{}
for _ in range(20):
    last = take(log)
    run(store.clear(0))
say(last)
os._exit(0)
"""
KILLED_BEFORE_SYNC = """
log = run(open_log(URL, OPTIONS))
say(take(log))
os.environ["DIE_AT_SYNC"] = "1"
say(take(log))
"""
# Another program's connection adopts the commit, and keeps ours from folding it in.
OUTSIDER = """
import sqlite3
outsider = sqlite3.connect(sys.argv[1])
outsider.execute("SELECT * FROM plog").fetchall()
"""
READER = """
from storage_adapters.ports import Access
OPTIONS = Options(access=Access.READ)
"""
VOUCH = """
log = run(open_log(URL, OPTIONS))
head = run(log.head(0))
run(log.require_durable(0, head))
say(head.offset - 1)
os._exit(0)
"""
RESEND = """
from storage_adapters.ports import Checkpoint
log = run(open_log(URL, OPTIONS))
assert run(log.head(0)).offset == 3
say(run(log.append(0, Checkpoint.after(entry(1)), [entry(2)])).offset - 1)
os._exit(0)
"""


@pytest.fixture(scope="module")
def shim(tmp_path_factory):
    library = tmp_path_factory.mktemp("shim") / "power_cut.so"
    source = Path(__file__).with_name("power_cut.c")
    subprocess.run([COMPILER.path(), "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    return library


class Machine:
    def __init__(self, folder, shim):
        self._path, self._disk = folder / "n.db", folder / "disk"
        self._disk.mkdir()
        self._env = os.environ | {"LD_PRELOAD": str(shim), "DISK": str(self._disk)}

    def run(self, program):
        return output_of(program, self._path, self._env)

    def events_after_power_cut(self):
        with closing(sqlite3.connect(self._disk / "n.db")) as file:
            return file.execute("SELECT count(*) FROM plog").fetchone()[0]


@pytest.fixture
def machine(tmp_path, shim):
    return Machine(tmp_path, shim)


def test_a_power_cut_loses_no_acknowledged_number(machine):
    assert machine.run(TWENTY.format("")) == ["20"]
    assert machine.events_after_power_cut() == 20


@pytest.mark.parametrize("level", ["OFF", "NORMAL"])
def test_the_power_cut_does_lose_numbers_at_a_weaker_setting(machine, level):
    weaken = f"log._database._slot.connection.sql.execute('PRAGMA synchronous = {level}')"
    assert machine.run(TWENTY.format(weaken)) == ["20"]
    assert machine.events_after_power_cut() < 20


@pytest.mark.parametrize(
    "program",
    [VOUCH, READER + VOUCH, OUTSIDER + VOUCH, RESEND, OUTSIDER + RESEND],
    ids=["read", "reader", "read beside an outsider", "resent", "resent beside an outsider"],
)
def test_a_killed_writers_unsynced_commit_is_synced_before_it_is_told(machine, program):
    assert machine.run(KILLED_BEFORE_SYNC) == ["1"]
    assert machine.run(program) == ["2"]
    assert machine.events_after_power_cut() == 2


async def test_an_event_that_the_log_lacks_is_not_vouched_for(tmp_path):
    log = await open_log(f"sqlite:///{tmp_path}/n.db", Options())
    await log.require_durable(0, START)
    await log.require_durable(0, await log.append(0, START, [Entry(1, b"{}", "one")]))
    for checkpoint in (Checkpoint(2, "another"), Checkpoint(3, "two")):
        with pytest.raises(LogMismatch):
            await log.require_durable(0, checkpoint)
    await log.close()


async def test_checkpoints_bound_the_wal_and_keep_writers_out(tmp_path, monkeypatch):
    path, connect, writable = tmp_path / "n.db", Files.connect, []

    def try_to_write(statement):
        if "wal_checkpoint" in statement:
            with closing(sqlite3.connect(path, timeout=0)) as rival:
                try:
                    rival.execute("BEGIN IMMEDIATE")
                    writable.append(True)
                except sqlite3.OperationalError:
                    writable.append(False)

    def traced(*arguments):
        opened = connect(*arguments)
        opened.set_trace_callback(try_to_write)
        return opened

    monkeypatch.setattr(Files, "connect", traced)
    monkeypatch.setattr(connection, "_WAL_BYTES", 100_000)
    log, at = await open_log(f"sqlite:///{path}", Options()), START
    for offset in range(1, 101):
        at = await log.append(0, at, [Entry(offset, b"{}", str(offset))])
        assert Path(f"{path}-wal").stat().st_size < 200_000
    automatic = await log._database.read(
        lambda c: c.execute("PRAGMA wal_autocheckpoint").fetchall()
    )
    await log.close()
    assert automatic == [(0,)]
    assert 3 < len(writable) < 20
    assert not any(writable)
