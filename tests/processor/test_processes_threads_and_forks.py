"""Real processes, threads and forks."""

import asyncio
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

import sequencer
from tests.support.shop import app

ISSUE_FOREVER = """
import asyncio, os, sequencer
app = sequencer.App()

@app.command("slow")
async def slow(tx, payload):
    await asyncio.sleep(float(os.environ.get("PAUSE", 0)))
    return await tx.next("ticket")

async def main():
    async with sequencer.connect(app=app, **sequencer.load_settings(partitions=1)) as seq:
        async def caller():
            while True:
                os.write(1, b"%d\\n" % (await seq.execute("acme", "slow")).result)
        await asyncio.gather(*(caller() for _ in range(8)))
asyncio.run(main())
"""


def start_issuer(stack, deployment, output=subprocess.PIPE, **variables):
    command = [sys.executable, "-c", ISSUE_FOREVER]
    issuer = subprocess.Popen(command, stdout=output, env=deployment.env | variables)
    stack.enter_context(issuer)
    stack.callback(issuer.kill)
    return issuer


async def check_against_the_log(deployment, told):
    async with deployment.connect() as seq:
        logged = [event.result async for event in seq.read_wlog("acme")]
        assert logged == list(range(1, len(logged) + 1))
        assert len(set(told)) == len(told)
        assert set(told) <= set(logged)
        assert await seq.next("acme", "ticket") > max(logged)


async def test_sigkill_repeats_and_loses_nothing(deployment):
    told = []
    for count in (1, 150, 900):
        with ExitStack() as stack:
            issuer = start_issuer(stack, deployment)
            told += [int(issuer.stdout.readline()) for _ in range(count)]
            issuer.kill()
            told += map(int, issuer.stdout)
    await check_against_the_log(deployment, told)


@pytest.mark.parametrize("backend", ["sqlite", pytest.param("postgres", marks=pytest.mark.servers)])
async def test_a_slow_process_is_not_starved_by_busy_ones(backend, url_of, embedded, tmp_path):
    embedded.log = embedded.store = url_of(backend)
    with ExitStack() as stack:
        output = stack.enter_context((tmp_path / "told").open("ab"))
        busy = [start_issuer(stack, embedded, output) for _ in range(3)]
        slow = start_issuer(stack, embedded, PAUSE="0.02")
        told = [int(slow.stdout.readline()) for _ in range(60)]
        assert [issuer.poll() for issuer in busy] == [None] * 3
    others = list(map(int, (tmp_path / "told").read_bytes().split()))
    assert any(told[0] < number < told[-1] for number in others)
    await check_against_the_log(embedded, told + others)


def test_the_blocking_connection_is_safe_across_threads(deployment):
    urls = (deployment.log, deployment.store)
    with sequencer.connect_blocking(*urls, app=app, **deployment.settings({})) as seq:
        with ThreadPoolExecutor(8) as threads:
            numbers = list(threads.map(lambda _: seq.next("acme", "ticket"), range(200)))
        assert sorted(numbers) == list(range(1, 201))
        assert seq.execute("acme", "place_order").result == {"order": 1000}
        assert [event.result for event in seq.read_wlog("acme", 199, 200)] == [199, 200]
        with pytest.raises(ZeroDivisionError):
            seq.execute("acme", "fail")
    with pytest.raises(sequencer.Closed):
        seq.next("acme", "ticket")


def test_the_blocking_connection_has_every_method():
    def public(cls):
        return {name for name in dir(cls) if not name.startswith("_")}

    assert public(sequencer.BlockingConnection) == public(sequencer.Connection)


async def test_a_connection_refuses_another_event_loop():
    async with sequencer.connect("memory://") as seq:
        with pytest.raises(sequencer.UsageError, match="connect_blocking"):
            await asyncio.to_thread(asyncio.run, seq.next("acme", "ticket"))


FORK = """
import os, sys, sequencer
parent_closed, signal_closed = os.pipe()
child_open, signal_open = os.pipe()
with sequencer.connect_blocking(sys.argv[1]) as seq:
    print(seq.next("acme", "ticket"), flush=True)
    if os.fork() == 0:
        print(seq.next("acme", "ticket"), flush=True)
        with sequencer.connect_blocking(sys.argv[1]) as own:
            print(own.next("acme", "ticket"), flush=True)
            os.write(signal_open, b"x")
            os.read(parent_closed, 1)
            print(own.next("acme", "ticket"), flush=True)
            os._exit(0)
    os.read(child_open, 1)
    print(seq.next("acme", "ticket"), flush=True)
os.write(signal_closed, b"x")
os.wait()
with sequencer.connect_blocking(sys.argv[1]) as seq:
    print(seq.next("acme", "ticket"))
"""


def test_a_forked_child_can_use_the_inherited_connection_and_one_of_its_own(embedded):
    output = subprocess.check_output([sys.executable, "-c", FORK, embedded.log], text=True)
    assert output.split() == ["1", "2", "3", "4", "5", "6"]


LEFT_OPEN = """
import atexit, contextlib, sys, threading, sequencer
stack = contextlib.ExitStack()
_, log, store, name = sys.argv
seq = stack.enter_context(sequencer.connect_blocking(log, store, name=name, partitions=1))
def work():
    seq.next("acme", "ticket")
    print([event.result for event in seq.read_wlog("acme")])
def outlive():
    threading.main_thread().join()
    work()
"""


@pytest.mark.parametrize(
    "ending",
    [
        "work()",
        "work(); atexit.register(stack.close)",
        "seq.last_value('acme', 'ticket'); threading.Thread(target=outlive).start()",
    ],
    ids=["never closed", "closed at exit", "used after the main thread"],
)
def test_a_blocking_connection_can_stay_open_to_the_end_of_the_process(deployment, ending):
    urls = deployment.log, deployment.store or deployment.log
    command = [sys.executable, "-c", LEFT_OPEN + ending, *urls, deployment.name]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (0, "[1]\n"), done.stderr
    assert "Traceback" not in done.stderr


def test_no_driver_is_imported_for_sqlite(embedded):
    program = f"""
import sys, sequencer.cli
with sequencer.connect_blocking({embedded.log!r}) as seq:
    seq.next("acme", "ticket")
print([name for name in ("aiokafka", "redis", "psycopg") if name in sys.modules])"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"


COLLECT_DURING_A_CALL = """
import asyncio, sequencer
with sequencer.connect_blocking("memory://") as seq:
    seq.next("acme", "ticket")
    abandoned = [seq.read_wlog("acme")]
    next(abandoned[0])
    make_task = asyncio.Task
    # The garbage collector may finalize an iterator at any allocation, such as this one.
    asyncio.Task = lambda *args, **more: abandoned.clear() or make_task(*args, **more)
    print(seq.next("acme", "ticket"))
    assert not abandoned
"""


def test_an_abandoned_iterator_does_not_hang_the_blocking_connection():
    command = [sys.executable, "-c", COLLECT_DURING_A_CALL]
    assert subprocess.check_output(command, text=True, timeout=60) == "2\n"
