"""The files change, or another connection acts, between two steps of one call."""

import sqlite3
from contextlib import closing

import pytest

from storage_adapters.errors import Unavailable
from storage_adapters.events.event import Entry
from storage_adapters.ports import Access, Options
from storage_adapters.sqlite import connection, open_log
from storage_adapters.sqlite.connection import SqliteConnection
from storage_adapters.sqlite.files import Files
from tests.storage_adapters.sqlite_helpers import output_of, writer_at_51
from tests.storage_adapters.test_sqlite_files import assert_refused, next_in, remove


@pytest.fixture
def path(tmp_path):
    return tmp_path / "n.db"


@pytest.fixture
async def log(path):
    log = await open_log(f"sqlite:///{path}", Options(timeout_seconds=0.1))
    yield log
    await log.close()


async def take(log):
    head = await log.head(0)
    assert await log.append(0, head, [Entry(head.offset, b"{}", str(head.offset))])
    return head.offset


def once_after(monkeypatch, owner, method, action):
    original = getattr(owner, method)

    def interrupted(*arguments, **options):
        monkeypatch.setattr(owner, method, original)
        result = original(*arguments, **options)
        action()
        return result

    monkeypatch.setattr(owner, method, interrupted)


@pytest.mark.parametrize("access", [Access.READ, Access.CREATE])
async def test_a_file_that_is_replaced_while_it_is_opened_is_opened_again(
    path, access, monkeypatch
):
    await next_in(path)
    with writer_at_51(newer := path.with_name("newer.db")) as writer:
        writer.stop()
    once_after(monkeypatch, SqliteConnection, "_set_up", lambda: newer.rename(path))
    assert await next_in(path, access) == 52


async def test_a_checkpoint_leaves_alone_a_file_that_has_just_taken_the_name(
    path, log, monkeypatch
):
    await next_in(other := path.with_name("other.db"))
    before, kept, connect = other.read_bytes(), path.with_name("kept.db"), Files.connect

    def swap_and_connect(*arguments):
        path.rename(kept)
        other.rename(path)
        return connect(*arguments)

    assert await take(log) == 1
    with monkeypatch.context() as patch:
        patch.setattr(connection, "_WAL_BYTES", 0)
        patch.setattr(log._database._slot.connection, "_checkpoint_at_bytes", 0)
        patch.setattr(Files, "connect", swap_and_connect)
        assert await take(log) == 2
    await log.close()
    assert path.read_bytes() == before
    assert await next_in(kept) == 3


async def test_a_lost_wal_is_not_given_up_while_a_reader_keeps_commits_in_it(path, log):
    assert await take(log) == 1
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT count(*) FROM plog").fetchall()
        assert await take(log) == 2
        remove(path, ["-wal", "-shm"])
        with pytest.raises(Unavailable):
            await take(log)
    assert await take(log) == 3


async def test_a_lost_wal_is_not_checkpointed_beside_a_writer(path, log):
    statements = []
    assert await take(log) == 1
    log._database._slot.connection.sql.set_trace_callback(statements.append)
    with closing(sqlite3.connect(path)) as writer:
        writer.execute("BEGIN IMMEDIATE")
        remove(path, ["-wal", "-shm"])
        with pytest.raises(Unavailable):
            await take(log)
        assert not any("wal_checkpoint" in each for each in statements)
    assert await take(log) == 2
    assert any("wal_checkpoint" in each for each in statements)


async def test_a_link_at_the_old_name_does_not_hide_a_wal_left_there(path):
    with writer_at_51(path) as writer:
        writer.crash()
    moved = path.rename(path.with_name("moved.db"))
    path.symlink_to(moved)
    await assert_refused(path, "move it back")
    assert await next_in(moved.rename(path)) == 52


def test_nobody_takes_a_number_while_another_is_creating_the_file(path, monkeypatch):
    program = """
try:
    say(take(run(open_log(URL, OPTIONS))))
except SequencerError as error:
    say(type(error).__name__)
os._exit(0)
"""
    slow, told = Files(path, "n.db"), []
    once_after(monkeypatch, slow, "inodes", lambda: told.extend(output_of(program, path)))
    slow.create(discard_wal=False)
    assert told == ["Unavailable"]


@pytest.mark.parametrize("discard_wal", [False, True], ids=["log", "store"])
async def test_a_late_creator_keeps_what_a_quicker_one_has_written(path, discard_wal):
    with writer_at_51(path) as writer:
        writer.crash()
    Files(path, "n.db").create(discard_wal=discard_wal)
    assert await next_in(path) == 52
