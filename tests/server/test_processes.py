"""Real `sequencer serve` processes, with blocking clients and the command line."""

import re
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import sequencer
from testbed.http_server import ServerProcess
from tests.api.blocking.programs import output_of
from tests.support.serving import TOKEN

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with ServerProcess(
        f"sqlite:///{tmp_path_factory.mktemp('served')}/a.db", token=TOKEN
    ) as server:
        yield server
        server.stop()
        assert server.output.endswith("the server has stopped\n")
        assert TOKEN not in server.output


@pytest.fixture
def seq(server):
    with sequencer.connect_blocking(server.url, token=TOKEN) as seq:
        yield seq


def test_killing_the_server_under_load_costs_no_error_no_repeat_and_no_hole(deployment):
    taken, progress, enough = [], threading.Semaphore(0), threading.Event()

    def take():
        while not enough.is_set():
            taken.append(seq.next("acme", "ticket"))
            progress.release()

    settings = deployment.settings({"store": deployment.store})
    with (
        ServerProcess(deployment.log, **settings) as server,
        sequencer.connect_blocking(server.url, timeout_seconds=60) as seq,
        ThreadPoolExecutor(8) as threads,
    ):
        callers = [threads.submit(take) for _ in range(8)]
        try:
            for end in (server.kill, server.stop):
                assert all(progress.acquire(timeout=60) for _ in range(100))
                end()
                server.start()
        finally:
            enough.set()
        for caller in callers:
            caller.result()
        assert sorted(taken) == list(range(1, seq.last_value("acme", "ticket") + 1))


def test_a_blocking_client_has_no_thread_and_its_children_get_their_own_numbers(server, name):
    program = """
    import os, sys, threading, sequencer
    seq = sequencer.connect_blocking(sys.argv[1], token=sys.argv[2], storage_timeout_seconds=60)
    seq.next(sys.argv[3], "first")
    parents = set(os.listdir("/proc/self/fd"))
    [ours] = [os.readlink(p) for p in map("/proc/self/fd/{}".format, parents - set("012"))
              if os.path.exists(p) and "socket" in os.readlink(p)]
    child = os.fork() == 0 or os.fork() == 0
    for _ in range(50):
        os.write(1, b"%d " % seq.next(sys.argv[3], "ticket"))
    held = [os.readlink(p) for p in map("/proc/self/fd/{}".format, os.listdir("/proc/self/fd"))
            if os.path.exists(p)]
    assert (ours in held) != child and threading.active_count() == 1
    if not child:
        os.wait(), os.wait()
    """
    told = output_of(program, server.url, TOKEN, name)
    assert sorted(map(int, told)) == list(range(1, 151))


def test_greenlets_and_gevents_threads_share_a_client(server, name):
    program = """
    from gevent import monkey
    monkey.patch_all()
    import sys, gevent, sequencer
    seq = sequencer.connect_blocking(sys.argv[1], token=sys.argv[2])
    take = lambda: seq.next(sys.argv[3], "ticket")
    for spawn in (gevent.spawn, gevent.get_hub().threadpool.spawn, gevent.spawn):
        print(*(each.get() for each in [spawn(take) for _ in range(20)]))
    """
    told = output_of(program, server.url, TOKEN, name)
    assert sorted(map(int, told)) == list(range(1, 61))


def test_a_blocking_block_keeps_its_reservation_alive_and_releases_it_on_an_error(seq, name):
    documents = seq.documents
    documents.define(name, "invoice", format="{0}")
    with pytest.raises(KeyError), documents.reservation(name, "invoice", idempotency_key="k"):
        raise KeyError
    with documents.reservation(name, "invoice", ttl=0.1) as held:
        while [entry.action for entry in documents.audit(name)].count("renew") < 2:
            pass
        assert documents.commit(name, held.id, object_ref=("sale", 1)).value == "1"
    for thread in threading.enumerate():
        if thread.name == "sequencer-renew":
            thread.join(30)
            assert not thread.is_alive()


def test_a_blocking_client_imports_a_file(seq, name, tmp_path):
    file = tmp_path / "counters.csv"
    file.write_text(f"tenant,series,last\n{name},a,5\n{name},b,x\n")
    with pytest.raises(sequencer.DocumentRefused, match="line 3"):
        seq.documents.import_file(file)
    file.write_text(f"tenant,series,last\n{name},a,5\n{name},b,7\n")
    assert [each.after for each in seq.documents.import_file(file)] == [5, 7]


@pytest.mark.parametrize(
    "module", ["commands", "documents", "document_queries", "overlap_search", "reservation_block"]
)
def test_the_public_calls_need_no_event_loop(module):
    source = (ROOT / f"sequencer/api/{module}.py").read_text()
    assert not [line for line in re.findall(r".*asyncio\..*", source) if "has_loop" not in line]


def test_the_command_line_goes_through_a_server(server, cli, name):
    variables = {"SEQUENCER_LOG": server.url, "SEQUENCER_TOKEN": TOKEN}
    assert cli("next", name, "ticket", **variables).stdout == "1\n"
    cli("documents", "define", name, "invoice", "--format", "I-{0}", **variables)
    assert "I-1" in cli("documents", "issue", name, "invoice", **variables).stdout
    assert "I-1" in cli("documents", "audit", name, **variables).stdout
    assert "is a server" in cli("verify", exits=2, **variables).stderr
    assert "token" in cli("next", name, "ticket", "--log", server.url, exits=2).stderr


def test_the_manuals_curl_line_gets_a_number(server):
    manual = (ROOT / "docs/server.md").read_text()
    line = re.search(r"```sh\n(curl .*?)\n```", manual, re.S)[1]
    line = line.replace("http://127.0.0.1:7400", server.url)
    line += f" --noproxy '*' -H 'Authorization: Bearer {TOKEN}'"
    reply = subprocess.run(line, shell=True, capture_output=True, text=True, check=True).stdout
    assert '"ok":true,"result":1,' in reply
