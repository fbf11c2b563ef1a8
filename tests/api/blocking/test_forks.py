"""A blocking connection in a forked child, with Python's fork hooks and without."""

import pytest

from tests.api.blocking.programs import output_of

START = """
import ctypes, os, sys, threading, warnings, sequencer
warnings.simplefilter("ignore", DeprecationWarning)  # About forking with threads.
_, how, log, store, name = sys.argv
fork = os.fork if how == "hooks" else ctypes.PyDLL(None).fork
# No flush may be under way at a fork without hooks.
seq = sequencer.connect_blocking(log, store, name=name, partitions=1, flush_interval_seconds=600)
def take():
    try:
        print(seq.next("acme", "ticket"), flush=True)
    except sequencer.SequencerError as error:
        print(type(error).__name__, flush=True)
def in_a_child(*steps):
    threading.Event().wait(0.02)  # Without hooks, a thread that wants the GIL hangs the child.
    if fork() == 0:
        for step in steps:
            step()
        sys.exit()
    assert os.wait()[1] == 0
"""


@pytest.mark.parametrize("how", ["hooks", "no hooks"])
def test_a_child_connects_anew_and_leaves_its_parent_s_connection_alone(deployment, how):
    steps = """
take(); in_a_child(take, take)
take(); in_a_child(seq.close, take); in_a_child()
take()"""
    told = output_of(START + steps, how, deployment.log, deployment.store, deployment.name)
    assert told == ["1", "2", "3", "4", "Closed", "5"]


def test_a_child_does_not_begin_a_log_in_memory_again():
    told = output_of(START + "take(); in_a_child(take)", "hooks", "memory://", "memory://", "a")
    assert told == ["1", "UsageError"]


def test_a_child_in_another_folder_keeps_to_the_same_file(tmp_path):
    (tmp_path / "other").mkdir()
    steps = "take(); in_a_child(lambda: os.chdir('other'), take)"
    url = "sqlite:///a.db"
    assert output_of(START + steps, "hooks", url, url, "a", cwd=tmp_path) == ["1", "2"]


def test_a_child_does_not_create_a_log_that_has_gone(tmp_path):
    steps = """
take()
in_a_child(lambda: os.rename('a.db', 'b.db'), take, lambda: os.rename('b.db', 'a.db'))"""
    url = "sqlite:///a.db"
    assert output_of(START + steps, "hooks", url, url, "a", cwd=tmp_path) == ["1", "LogNotFound"]


def test_an_iterator_and_a_reservation_stay_with_the_parent(embedded):
    steps = """
take(); take()
events = seq.read_wlog("acme")
next(events)
def go_on():
    try:
        next(events)
    except sequencer.UsageError:
        print("refused", flush=True)
seq.documents.define("acme", "invoice", format="I-{0}")
with seq.documents.reservation("acme", "invoice") as held:
    in_a_child(go_on)
    print(seq.documents.commit("acme", held.id, object_ref=("sale", 1)).value, next(events).result)
"""
    told = output_of(START + steps, "hooks", embedded.log, embedded.log, "a")
    assert told == ["1", "2", "refused", "I-1", "2"]


def test_a_child_that_drops_an_iterator_does_not_wake_its_parent_s_loop(embedded):
    """A daemon closes what it inherits, so the loop's socket may be another one by then."""
    steps = """
take(); take()
events = seq.read_wlog("acme")
next(events)
def drop():
    for thread in _open_threads:
        thread._loop.call_soon_threadsafe = lambda *_: print("woken", flush=True)
    events.close()
from sequencer.api.blocking.connection_thread import _open_threads
in_a_child(drop)
"""
    assert output_of(START + steps, "hooks", embedded.log, embedded.log, "a") == ["1", "2"]
