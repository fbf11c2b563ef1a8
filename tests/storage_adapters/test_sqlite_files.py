"""Whatever happens to the files, the next number is the right one or is refused."""

import asyncio
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import sequencer
from storage_adapters.errors import LogMismatch, Unavailable
from storage_adapters.ports import START, Access, Checkpoint, Flush, Options
from storage_adapters.sqlite import files, open_log, open_store
from tests.storage_adapters.sqlite_helpers import output_of, writer_at_51

SIDE_FILES = [["-wal"], ["-shm"], ["-wal", "-shm"]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "n.db"


async def next_in(path, access=Access.CREATE):
    log = await open_log(f"sqlite:///{path}", Options(access=access, timeout_seconds=0.1))
    try:
        return (await log.head(0)).offset
    finally:
        await log.close()


async def assert_refused(path, cause):
    for access in (Access.READ, Access.CREATE, Access.CREATE):
        with pytest.raises((LogMismatch, Unavailable), match=cause):
            await next_in(path, access)


def remove(path, endings):
    for ending in endings:
        Path(f"{path}{ending}").unlink()


@pytest.mark.parametrize("notices", [True, False])
async def test_a_renamed_file_goes_on_once_its_writer_has_let_go(path, notices):
    with writer_at_51(path) as writer:
        moved = path.rename(path.with_name("moved.db"))
        await assert_refused(moved, "moved")
        if notices:
            assert writer.take() == "LogMismatch"
        else:
            writer.stop()
        assert await next_in(moved) == 52


async def test_a_file_renamed_without_a_killed_writers_wal_is_refused(path):
    with writer_at_51(path) as writer:
        writer.crash()
    moved = path.rename(path.with_name("moved.db"))
    await assert_refused(moved, "move it back")
    with pytest.raises(LogMismatch, match="still holds numbers"):
        await next_in(path)
    assert await next_in(moved.rename(path)) == 52


async def test_a_folder_may_be_moved_or_copied_after_a_crash(tmp_path):
    (tmp_path / "a").mkdir()
    with writer_at_51(tmp_path / "a/n.db") as writer:
        writer.crash()
    assert await next_in(shutil.copytree(tmp_path / "a", tmp_path / "b") / "n.db") == 52
    assert await next_in((tmp_path / "a").rename(tmp_path / "c") / "n.db") == 52


async def test_a_replaced_file_is_not_mixed_with_the_live_wal(path):
    await next_in(other := path.with_name("other.db"))
    with writer_at_51(path) as writer:
        kept = path.rename(path.with_name("kept.db"))
        other.rename(path)
        await assert_refused(path, "replaced")
        assert writer.take() == "LogMismatch"
        assert await next_in(kept) == 52


async def test_a_deleted_log_answers_no_read_and_is_not_made_again(path):
    url = f"sqlite:///{path}"
    log, store = await open_log(url, Options()), await open_store(url, Options())
    remove(path, ["", "-wal", "-shm"])
    for read in (store.read(0, []), log.head(0), anext(log.read(0, 1))):
        with pytest.raises(LogMismatch, match="deleted"):
            await read
    await log.close()
    await store.close()
    assert not path.exists()


async def test_a_hard_link_is_refused_and_a_symbolic_link_is_the_same_log(path):
    second = path.with_name("second.db")
    with writer_at_51(path) as writer:
        second.hardlink_to(path)
        await assert_refused(second, "hard link")
        second.unlink()
        second.symlink_to(path)
        assert await next_in(second) == 52
        assert writer.take() == 52


async def test_a_file_that_is_mounted_alone_is_refused(path, monkeypatch):
    assert files._is_mount_point("/proc")
    assert await next_in(path) == 1
    monkeypatch.setattr(files, "_is_mount_point", lambda name: name == str(path))
    await assert_refused(path, "mount its folder")


@pytest.mark.parametrize("lost", SIDE_FILES, ids="".join)
async def test_lost_side_files_keep_newcomers_out_until_the_writer_has_healed_them(path, lost):
    with writer_at_51(path) as writer:
        remove(path, lost)
        await assert_refused(path, "deleted")
        assert writer.take() == 52
        assert await next_in(path) == 53


@pytest.mark.parametrize("lost", SIDE_FILES, ids="".join)
async def test_a_connection_goes_on_after_losing_its_side_files(path, lost):
    async with sequencer.connect(f"sqlite:///{path}") as seq:
        assert await seq.next("acme", "ticket") == 1
        remove(path, lost)
        assert await seq.next("acme", "ticket") == 2
    assert await next_in(path) == 3


async def test_a_killed_writers_lost_wal_is_noticed(path):
    with writer_at_51(path) as writer:
        writer.crash()
    remove(path, ["-wal"])
    await assert_refused(path, "latest numbers")


@pytest.mark.parametrize("opener", ["open_log", "open_store"])
async def test_a_restart_that_is_cut_short_is_not_taken_for_a_lost_wal(path, opener):
    """A process that starts at the same time would see the same files."""
    with writer_at_51(path) as writer:
        writer.crash()
    program = f"""
from storage_adapters.sqlite.connection import SqliteConnection
SqliteConnection._set_up = lambda *_, **__: os._exit(0)
run({opener}(URL, OPTIONS))
say("not reached")
"""
    assert output_of(program, path) == []
    assert await next_in(path) == 52


async def test_processes_that_start_together_are_all_admitted(path):
    program = """
for _ in range(15):
    log = run(open_log(URL, Options(timeout_seconds=30)))
    while not run(log.append(0, at := run(log.head(0)), [Entry(at.offset, b"", str(os.getpid()))])):
        pass
    say(at.offset)
    run(log.close())
"""
    said = await asyncio.gather(*(asyncio.to_thread(output_of, program, path) for _ in range(4)))
    assert sorted(int(number) for each in said for number in each) == list(range(1, 61))


@pytest.mark.parametrize(
    "harm",
    [
        [""],
        ["", "-wal", "-shm"],
        "DROP TABLE state",
        "DROP TABLE checkpoints",
        "DROP TABLE stores",
        "DROP INDEX state_expiry",
        "DELETE FROM stores",
    ],
    ids=str,
)
async def test_a_lost_store_heals_without_a_restart(path, harm):
    store = path.with_name("store.db")
    urls = f"sqlite:///{path}", f"sqlite:///{store}"
    async with sequencer.connect(*urls) as seq:
        assert [await seq.next(each, "ticket") for each in "ab"] == [1, 1]
    async with sequencer.connect(*urls) as seq:
        assert await seq.next("a", "ticket") == 2
        if isinstance(harm, list):
            remove(store, harm)
        else:
            with closing(sqlite3.connect(store, isolation_level=None)) as file:
                file.execute(harm)
        assert [await seq.next(each, "ticket") for each in "ba"] == [2, 3]
    async with sequencer.connect_admin(*urls) as admin:
        report = await admin.verify()
    assert report.clean
    assert not report.not_compared


async def test_a_reader_finds_a_store_without_tables_empty(path):
    await next_in(path)
    with closing(sqlite3.connect(path)) as file:
        file.execute("DROP TABLE stores")
    store = await open_store(f"sqlite:///{path}", Options(access=Access.READ))
    assert (await store.read(0, ["key"])).checkpoint == START
    assert [page async for page in store.scan(0)] == []
    await store.close()


async def test_a_deleted_store_starts_anew_beside_a_killed_writers_wal(path):
    program = """
from storage_adapters.ports import START, Checkpoint, Flush
store = run(open_store(URL, OPTIONS))
say(run(store.flush(0, Flush(base=START, to=Checkpoint(5), changes={}))).checkpoint.offset)
os._exit(0)
"""
    assert output_of(program, path) == ["5"]
    path.unlink()
    store = await open_store(f"sqlite:///{path}", Options())
    assert (await store.read(0, [])).checkpoint == START
    await store.close()


async def test_a_log_that_is_deleted_with_its_wal_starts_from_1(path):
    with writer_at_51(path) as writer:
        writer.crash()
    remove(path, ["", "-wal"])
    assert await next_in(path) == 1


async def test_a_new_store_inherits_nothing_from_a_deleted_one(path):
    old = await open_store(f"sqlite:///{path}", Options(name="old"))
    await old.flush(0, Flush(base=START, to=Checkpoint(5), changes={"key": b"1"}))
    await old.close()
    with closing(sqlite3.connect(path, isolation_level=None)) as file:
        file.execute("DELETE FROM stores")
    new = await open_store(f"sqlite:///{path}", Options(name="new"))
    found = await new.read(0, ["key"])
    await new.close()
    assert (found.checkpoint, found.values) == (START, {})
