"""A fork that runs none of Python's hooks, as uWSGI's, repeats no number."""

import pytest

from tests.storage_adapters.sqlite_helpers import output_of

FORK = '''
import ctypes, subprocess, threading
fork = ctypes.PyDLL(None).fork

def elsewhere(ending="run(log.close())"):
    from tests.storage_adapters.sqlite_helpers import command
    program = f"log = run(open_log(URL, OPTIONS)); say(take(log)); {ending}"
    subprocess.run(command(program, sys.argv[1]), check=True)

def daemonize():
    """Go on in a child, once the parent has gone without closing anything."""
    gone, alive = os.pipe()
    if fork():
        os._exit(0)
    os.close(alive)
    os.read(gone, 1)
    while os.getppid() == PARENT:
        os.sched_yield()

PARENT = os.getpid()
inherited = [run(opener(URL, OPTIONS)) for opener in (open_log, open_store, open_log)]
say(take(inherited[0]))
'''
ALTERNATE = """
daemonize()
{}
log, store = run(open_log(URL, OPTIONS)), run(open_store(URL, OPTIONS))
for _ in range(2):
    say(take(log))
    elsewhere()
"""
EXIT_LATE = """
daemonize()
elsewhere()
elsewhere("os._exit(0)")
"""
USE_INHERITED = """
if fork() == 0:
    try:
        take(inherited[0])
    except SequencerError as error:
        say(type(error).__name__)
    run(inherited[0].close())
    sys.exit()
os.wait()
say(take(inherited[0]))
"""
IN_A_TRANSACTION = """
def forking(connection):
    connection.execute("INSERT INTO plog VALUES (1, 0, 2, 'two', '{}')")
    inside.set()
    done.wait()

inside, done = threading.Event(), threading.Event()
writer = threading.Thread(target=run, args=[inherited[0]._database.write(forking)], daemon=True)
writer.start()
inside.wait()
if fork() == 0:
    try:
        run(open_log(URL, OPTIONS))
    except SequencerError as error:
        say("forked" in str(error))
    sys.exit()
os.wait()
done.set()
writer.join()
elsewhere()
"""
NEXT = "say(take(run(open_log(URL, OPTIONS))))"


@pytest.mark.parametrize("meanwhile", ["", "elsewhere()"])
def test_a_new_connection_in_the_child_takes_turns_with_other_processes(tmp_path, meanwhile):
    program = FORK + ALTERNATE.format(meanwhile)
    assert output_of(program, tmp_path / "n.db") == list("123456" if meanwhile else "12345")


def test_the_childs_exit_leaves_a_newer_wal_alone(tmp_path):
    assert output_of(FORK + EXIT_LATE, tmp_path / "n.db") == ["1", "2", "3"]
    assert output_of(NEXT, tmp_path / "n.db") == ["4"]


def test_the_inherited_connection_is_refused_and_the_parents_goes_on(tmp_path):
    program = FORK + USE_INHERITED
    assert output_of(program, tmp_path / "n.db") == ["1", "Unavailable", "2"]


def test_a_child_forked_inside_a_transaction_is_refused(tmp_path):
    assert output_of(FORK + IN_A_TRANSACTION, tmp_path / "n.db") == ["1", "True", "3"]
