"""A connection's life, and who runs its event loop."""

import asyncio
import gc
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import sequencer
from sequencer.engine.state import State
from tests.api.blocking.programs import output_of


def lag(url):
    async def look():
        async with sequencer.connect_admin(url) as admin:
            return (await admin.status())[0].lag

    return asyncio.run(look())


def loop_threads():
    return {thread for thread in threading.enumerate() if thread.name == "sequencer-loop"}


def test_a_connection_needs_no_with_and_can_be_closed_twice(embedded):
    seq = sequencer.connect_blocking(embedded.log)
    assert [seq.next("acme", "ticket"), seq.next("acme", "ticket")] == [1, 2]
    seq.close()
    seq.close()
    with pytest.raises(sequencer.Closed):
        seq.next("acme", "ticket")


async def test_an_awaited_connection_stays_open_until_it_is_closed(embedded):
    documents = (await sequencer.connect("memory://")).documents
    seq = await sequencer.connect(embedded.log)
    gc.collect()
    assert (await seq.next("acme", "ticket"), await documents.reclaim()) == (
        1,
        sequencer.Reclaimed(),
    )
    await seq.close()
    await seq.close()
    with pytest.raises(sequencer.Closed):
        await seq.next("acme", "ticket")


def test_errors_come_at_the_with_or_the_first_call_and_the_next_call_tries_again(tmp_path):
    url = f"sqlite:///{tmp_path}/later/a.db"
    entered, called, entered_later = (sequencer.connect_blocking(url) for _ in range(3))
    with pytest.raises(sequencer.InvalidInput, match="folder"), entered:
        pass
    with pytest.raises(sequencer.InvalidInput, match="folder"):
        called.next("acme", "ticket")
    (tmp_path / "later").mkdir()
    with entered_later as seq, called:
        assert [called.next("acme", "ticket"), seq.next("acme", "ticket")] == [1, 2]


@pytest.mark.parametrize(
    "program",
    [
        """
        seq = sequencer.connect_blocking(sys.argv[1], flush_interval_seconds=600)
        print(seq.next("acme", "ticket"))""",
        """
        async def main():
            seq = await sequencer.connect(sys.argv[1], flush_interval_seconds=600)
            print(await seq.next("acme", "ticket"))
        asyncio.run(main())""",
    ],
    ids=["blocking", "async"],
)
def test_an_exit_without_close_flushes_and_warns_of_nothing(embedded, program, tmp_path):
    start = "\n        import asyncio, sys, warnings, sequencer; warnings.simplefilter('error')"
    assert output_of(start + program, embedded.log) == ["1"]
    assert not list(tmp_path.glob("*-wal"))
    assert lag(embedded.log) == 0


def test_a_connection_that_is_dropped_ends_its_thread(embedded):
    before = loop_threads()
    seq = sequencer.connect_blocking(embedded.log)
    seq.next("acme", "ticket")
    [thread] = loop_threads() - before
    del seq
    thread.join()
    assert lag(embedded.log) == 0


def test_work_that_falls_due_between_calls_is_done(embedded):
    with sequencer.connect_blocking(embedded.log, flush_interval_seconds=0.02) as seq:
        for _ in range(2):
            with ThreadPoolExecutor(1) as thread:
                thread.submit(seq.next, "acme", "ticket").result()
            while lag(embedded.log):
                time.sleep(0.01)
        assert seq.last_value("acme", "ticket") == 2


async def test_a_call_from_a_running_event_loop_leaves_that_loop_in_place(embedded):
    loop = asyncio.get_running_loop()
    with sequencer.connect_blocking(embedded.log) as seq:
        assert seq.next("acme", "ticket") == 1
    assert asyncio.get_running_loop() is loop


def test_handlers_stay_in_one_thread_and_cannot_call_their_connection():
    app = sequencer.App()

    @app.command("thread")
    async def thread(tx, payload):
        for call in (seq.close, lambda: seq.next("acme", "ticket")):
            with pytest.raises(sequencer.UsageError, match="handler"):
                call()
        return threading.current_thread().name

    def call(n):
        seq.next("acme", "ticket")
        return seq.execute("acme", "thread").result

    with sequencer.connect_blocking("memory://", app=app) as seq, ThreadPoolExecutor(4) as threads:
        assert set(threads.map(call, range(40))) == {"sequencer-loop"}


class TimeLimit(BaseException):
    """As a task queue throws into a thread, wherever that happens to be."""


@pytest.mark.parametrize("error", [KeyboardInterrupt, TimeLimit])
def test_memory_is_not_trusted_after_an_interrupt_within_our_code(embedded, monkeypatch, error):
    def cut_short(*args, **kwargs):
        monkeypatch.undo()
        raise error

    with sequencer.connect_blocking(embedded.log) as seq, ThreadPoolExecutor(1) as thread:
        assert seq.next("acme", "ticket") == 1
        monkeypatch.setattr(State, "commit", cut_short)
        failure = thread.submit(seq.next, "acme", "ticket", idempotency_key="a").exception()
        assert isinstance(failure, KeyboardInterrupt | sequencer.OutcomeUnknown)
        assert seq.next("acme", "ticket", idempotency_key="a") == 2
        assert seq.next("acme", "ticket") == 3


WATCHED = """
import asyncio, os, signal, sys, threading, time, sequencer
from sequencer.engine.state import State
seq = sequencer.connect_blocking(sys.argv[1], name=sys.argv[2])
seq.next("acme", "ticket")
def during_each_commit(action, commit=State.commit):
    State.commit = lambda *args, **kwargs: (action(), commit(*args, **kwargs))[1]
"""


@pytest.mark.parametrize("backend", ["sqlite", pytest.param("postgres", marks=pytest.mark.servers)])
def test_a_lone_caller_runs_its_own_calls(backend, url_of, name):
    steps = """
own = []
during_each_commit(lambda: own.append(threading.current_thread() is threading.main_thread()))
def calls():
    for _ in range(100):
        seq.next("acme", "ticket")
calls()
print(sum(own), asyncio._get_running_loop(), len(signal.pthread_sigmask(signal.SIG_BLOCK, [])))
"""
    own, running_loop, blocked = output_of(WATCHED + steps, url_of(backend), name)
    assert int(own) > 50 or sys.platform != "linux"
    assert (running_loop, blocked) == ("None", "0")


@pytest.mark.parametrize(
    "others",
    ["", "threading.Thread(target=threading.Event().wait, daemon=True).start()"],
    ids=["alone", "beside a thread"],
)
def test_a_signal_handler_may_call_and_raise_whenever_the_signal_comes(embedded, others):
    steps = f"""
{others}
class SoftTimeLimit(Exception):
    pass
def handler(*_):
    print(seq.next("acme", "ticket"))
    raise SoftTimeLimit
signal.signal(signal.SIGALRM, handler)
once = [signal.SIGALRM]
during_each_commit(lambda: once and (os.kill(os.getpid(), once.pop()), time.sleep(0.01)))
try:
    seq.next("acme", "ticket")
    time.sleep(30)
except SoftTimeLimit:
    print(seq.next("acme", "ticket"))
"""
    assert output_of(WATCHED + steps, embedded.log, "a") == ["3", "4"]


def test_ctrl_c_ends_a_call_that_waits_and_the_connection_goes_on(embedded):
    steps = """
from sequencer.api.connection import EmbeddedTransport
signal.signal(signal.SIGINT, signal.default_int_handler)
async def never(*_):
    os.kill(os.getpid(), signal.SIGINT)
    await asyncio.Event().wait()
send, EmbeddedTransport.send = EmbeddedTransport.send, never
try:
    seq.next("acme", "ticket")
except KeyboardInterrupt:
    EmbeddedTransport.send = send
    print(seq.next("acme", "ticket"))
"""
    assert output_of(WATCHED + steps, embedded.log, "a") == ["2"]


@pytest.mark.parametrize("has_threads, worker", [(0, 1), (1, 0)], ids=["no threads", "master"])
def test_only_callers_flush_where_uwsgi_freezes_or_forks_threads(embedded, has_threads, worker):
    program = f"""
    import sys, threading, time, types, sequencer
    from sequencer.engine.state import State
    sys.modules["uwsgi"] = types.SimpleNamespace(
        has_threads={has_threads}, worker_id=lambda: {worker}, mule_id=lambda: 0
    )
    flushers, flush = set(), State.flush
    State.flush = lambda self: flushers.add(threading.current_thread().name) or flush(self)
    seq = sequencer.connect_blocking(sys.argv[1], flush_interval_seconds=0.01)
    while not flushers:
        seq.next("acme", "ticket")
        time.sleep(0.05)
    print(*flushers)
    """
    assert output_of(program, embedded.log) == ["MainThread"]
