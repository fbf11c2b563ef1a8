"""What a writer notes of its code, its log and its files. No process is needed for that."""

import sys
import time
from types import ModuleType

import pytest

import sequencer
from sequencer.api.settings import ConnectSettings
from sequencer.api.shared_writer.orders import Orders, make_plan
from sequencer.server.shared_writer import running
from sequencer.server.shared_writer.known_heads import KnownHeads
from sequencer.server.shared_writer.loaded_code import LoadedCode


def test_a_file_that_changes_while_a_writer_imports_it_is_noticed(tmp_path, monkeypatch):
    module = ModuleType("shop")
    module.__file__ = str(file := tmp_path / "shop.py")
    file.touch()
    changed_ns = file.stat().st_ctime_ns
    monkeypatch.setitem(sys.modules, "shop", module)
    assert LoadedCode(changed_ns - 1).changed_file() == str(file)
    assert LoadedCode(changed_ns + 1).changed_file() is None
    monkeypatch.setattr(time, "time_ns", lambda: changed_ns - 1)  # The file's clock is ahead.
    assert LoadedCode(changed_ns - 2).changed_file() is None


async def test_a_writer_that_was_replaced_leaves_its_successor_s_files_alone(writers, url, log):
    plan = make_plan(url, None, None, ConnectSettings())
    old = running._Writer(Orders(plan.work, str(writers.folder), plan.key, True, False, 0, 1), log)
    old.place.publish(successor := old.place.new_socket())
    old.place.heads.write_text("the successor's")
    old.end("it was replaced")
    await old.note_last_heads()
    assert old.place.current_socket() == successor
    assert old.place.heads.read_text() == "the successor's"


def test_heads_in_a_newer_format_are_refused(tmp_path, log):
    (file := tmp_path / "heads").write_text('{"format": 2, "heads": ["of another shape"]}')
    with pytest.raises(sequencer.NewerFormat):
        KnownHeads(log, file).inherit()


def test_a_full_output_file_is_emptied_under_the_writers_that_have_it_open(tmp_path, monkeypatch):
    monkeypatch.setattr(running, "_MAX_OUTPUT_BYTES", 5)
    file = tmp_path / "shop.log"
    with file.open("ab", buffering=0) as output:
        for line in (b"one\n", b"two\n", b"end\n"):
            output.write(line)
            running._limit_output(file)
    assert (file.read_text(), (tmp_path / "shop.log.1").read_text()) == ("end\n", "one\ntwo\n")
